"""`check` says which faults would be noticed."""

import math

import pytest

from softsensor.design.review import Review
from tests.support.faulty import ESTERS
from tests.support.units import unit


def test_an_offset_between_two_sensors_is_noticed_as_their_mean_difference_shows_it():
    states = {"c": {"derivative": "(feed - c) / 300", "initial": 50, "sd": 10, "drift": 100}}
    signals = {"feed": {"initial": 50}, "one": {"measures": "c", "noise": 0.1}, "two": {"measures": "c", "noise": 0.1}}
    review = Review(
        unit(
            {
                "name": "x",
                "reactor": {"kind": "equations", "states": states},
                "signals": signals,
                "estimates": {"c": "c"},
            }
        )
    )
    readings = len(review.reference.states)
    found = {one.name: one for one in review.exposures.each}
    # Half of the readings, each a difference with an sd of 0.1·√2, must give 15 nats beyond a misfit of 0.03 sd.
    counted = readings / 2 / (1 + 0.03**2 * readings / 2)
    assert found["one"].sudden == pytest.approx(0.1 * math.sqrt(2 * 30 / counted), rel=0.03)
    assert review.exposures.confused == [["one", "two"]]


def test_temperatures_that_act_alike_are_confused_and_without_a_lab_a_slow_error_misleads():
    assert any({"T_in", "T_cool"} <= {*group} for group in Review(unit(ESTERS)).exposures.confused)
    without = ESTERS | {"signals": {name: one for name, one in ESTERS["signals"].items() if name != "assay"}}
    found = {one.name: one for one in Review(unit(without)).exposures.each}
    assert found["T_tank"].sudden < 0.5 < 2 < found["T_tank"].gradual
    assert found["T_tank"].misleads
