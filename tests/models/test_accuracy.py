"""Each limit of error reaches the band as half of itself. The expected values are those of a static error budget."""

import math

import pytest

from softsensor.config.load import load_config
from softsensor.errors import ConfigError
from softsensor.models.accuracy import number_limits
from softsensor.models.build import build_model
from softsensor.samples import Quality
from tests.support.units import at, run, unit

DILUTED = {
    "name": "diluted",
    "diagnose": False,
    "exact": False,
    "reactor": {
        "kind": "equations",
        "states": {"c": {"derivative": "(share * feed - c) / 60", "initial": 6, "sd": 1, "drift": 0}},
    },
    "parameters": {"share": 3},
    "signals": {"feed": {}},
    "estimates": {"c": "c"},
}
"""c is 6 at a feed of 2."""


def last(config, ticks=60, **readings):
    return run(config, [at(30 * k, name, value) for k in range(ticks) for name, value in readings.items()])[-1]


@pytest.mark.parametrize(
    ("settings", "sd"),
    [
        ({}, 6 * math.hypot(0.01, 0.02)),
        ({"parameters__share": {"value": 3, "sd": 0}}, 6 * 0.01),
        ({"signals__feed__accuracy": 0}, 6 * 0.02),
        ({"exact": True}, 0),
        ({"exact": True, "signals__feed__accuracy": "5 %"}, 6 * 0.025),
        ({"exact": True, "signals__feed__accuracy": 0.2}, 3 * 0.1),
        ({"exact": True, "signals__feed__accuracy": [0.2, "5 %"]}, math.hypot(0.3, 0.15)),
    ],
)
def test_the_errors_of_inputs_and_numbers_add_in_squares(settings, sd):
    estimate = last(unit(DILUTED, **settings), feed=2)
    assert (estimate.values["c"], estimate.sd["c"]) == pytest.approx((6, sd), rel=0.01, abs=1e-4)


@pytest.mark.parametrize(("written", "sd"), [("degC", 0.25), ("degF", 0.45)])
def test_no_number_of_readings_averages_a_thermometers_error_away(written, sd):
    states = {"T": {"derivative": "0", "unit": written, "initial": 50, "sd": 20, "drift": 0}}
    document = DILUTED | {
        "reactor": {"kind": "equations", "states": states},
        "parameters": {},
        "signals": {"TI": {"measures": "T", "unit": written, "noise": 0.02}},
        "estimates": {"T": "T"},
    }
    assert last(unit(document), TI=50).sd["T"] == pytest.approx(sd, rel=0.02)
    assert last(unit(document, exact=True), TI=50).sd["T"] == pytest.approx(0.02 / math.sqrt(60), rel=0.02)


def test_the_noise_of_an_input_adds_up_in_a_total():
    states = {"c": {"derivative": "feed", "initial": 0, "sd": 0, "drift": 0}}
    config = unit(DILUTED, exact=True, reactor__states=states, signals__feed__noise=0.1)
    assert last(config, 101, feed=2).sd["c"] == pytest.approx(30 * 0.1 * math.sqrt(100), rel=0.01)


def test_reference_temperatures_and_physical_constants_are_exact():
    parameters = {"share": 3, "R": 8.314, "T_ref": "320 K", "E": "5000 K", "unused": 7}
    derivative = "(share * feed * exp(E / T_ref - E / 320) * R / 8.314 - c) / 60"
    config = unit(DILUTED, parameters=parameters, reactor__states__c__derivative=derivative)
    limits = number_limits(config, build_model(config))
    assert limits["parameters.share.value"] == 0.04
    assert not {"parameters.R.value", "parameters.T_ref.value", "parameters.unused.value"} & set(limits)


@pytest.mark.parametrize("accuracy", [-1, "-2 %", "good", [], True])
def test_a_wrong_accuracy_is_named(accuracy):
    with pytest.raises(ConfigError, match=r"signals\.feed\.accuracy"):
        unit(DILUTED, signals__feed__accuracy=accuracy)


def test_a_band_that_cannot_be_computed_is_left_out_with_a_reason():
    states = {"c": {"derivative": "0 * feed", "initial": 0, "sd": 1, "drift": 0}}
    estimate = last(unit(DILUTED, reactor__states=states, estimates={"c": "c", "root": "sqrt(c)"}), feed=2)
    assert (estimate.values["root"], set(estimate.sd), estimate.quality) == (0, {"c"}, Quality.UNCERTAIN)
    assert "the band of root cannot be computed here" in estimate.reasons


@pytest.mark.parametrize("example", ["etbe", "yeast"])
def test_the_examples_of_real_plants_are_not_exact(example):
    assert not load_config(example).exact
