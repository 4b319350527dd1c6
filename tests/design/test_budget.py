"""`check` says which instruments and numbers make up each band."""

import math

import pytest

from softsensor.design.review import Review
from tests.models.test_accuracy import DILUTED
from tests.support.units import unit


def test_the_shares_are_those_of_a_static_error_budget():
    [budget] = Review(unit(DILUTED, signals__feed__initial=2)).budgets
    assert budget.sd == pytest.approx(6 * math.hypot(0.01, 0.02), rel=0.01)
    assert budget.shares == pytest.approx({"feed": 0.2, "parameters.share.value": 0.8}, abs=0.01)


def test_a_parameter_with_an_sd_has_its_share():
    [budget] = Review(unit(DILUTED, signals__feed__initial=2, parameters__share={"value": 3, "sd": "3 %"})).budgets
    assert sorted(budget.shares.values()) == pytest.approx([0.1, 0.9], abs=0.01)


def test_a_better_instrument_loses_its_share():
    [budget] = Review(unit(DILUTED, signals__feed={"initial": 2, "accuracy": "0.2 %"})).budgets
    assert budget.shares["feed"] == pytest.approx(0.001**2 / (0.001**2 + 0.02**2), rel=0.05)
