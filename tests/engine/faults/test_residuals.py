"""The quality answers to the instruments for every observer, also without the bank of faults."""

import numpy as np
import pytest

from softsensor.engine.faults.residuals import Residuals
from softsensor.samples import Quality
from tests.support.units import WASHOUT, at, run, steady, unit

GOOD, UNCERTAIN = Quality.GOOD, Quality.UNCERTAIN
HEATED = {
    "name": "heated",
    "diagnose": False,
    "reactor": {
        "kind": "stirred-tank",
        "volume": "1 L",
        "feeds": [{"flow": "0.5 L/min", "temperature": "20 degC", "concentrations": {"A": "4 mol/L"}}],
        "reactions": [{"equation": "A -> B", "heat": "-40 kJ/mol"}],
        "energy": {"heat_capacity": "4 kJ/L/K"},
    },
    "signals": {
        "TI": {"measures": "T", "unit": "degC", "noise": 0.1},
        "probe": {"measures": "B", "unit": "mol/L", "noise": 0.02},
        "assay": {"measures": "A", "unit": "mol/L", "noise": 0.02, "lab": True},
    },
    "estimates": {"A": "A"},
}
"""At 30 °C, B is 1 mol/L and A is 3."""


def heated(ticks, probe=1.0):
    noise = np.random.default_rng(0).normal(size=(ticks, 2))
    return [
        s
        for k, (a, b) in enumerate(noise)
        for s in (at(30 * k, "TI", 30 + 0.1 * a), at(30 * k, "probe", probe + 0.02 * b))
    ]


def test_results_that_stay_outside_the_band_lower_the_quality_until_they_agree_again():
    config = unit(diagnose=False, reactor__states__c__drift=0.001)
    results = [at(1800 + 600 * i, "assay", 2.07 if i < 6 else 2.0) for i in range(14)]  # 3.5 sd off, so no outlier
    estimates, undisturbed = run(config, [*steady(340), *results]), run(config, steady(340))
    assert {check.verdict for estimate in estimates for check in estimate.lab} == {"used"}
    assert estimates[170].reasons == ("assay results disagree with the model",)
    assert (estimates[-1].quality, estimates[-1].sd["c"]) == (GOOD, pytest.approx(undisturbed[-1].sd["c"], rel=0.01))


def test_with_a_true_band_the_lab_raises_an_alarm_under_two_thousandths_of_the_time():
    residuals, alarms = Residuals(), 0
    for surprise in np.random.default_rng(1).normal(size=30_000).tolist():
        residuals = residuals.after(surprise)
        alarms += residuals.test_ratio > 1
    assert 0 < alarms < 60


def test_after_one_gross_miss_the_next_result_decides():
    estimates = run(unit(), [*steady(120), at(1800, "assay", 20), at(2700, "assay", 2.0)])
    assert [estimate.quality for estimate in estimates[59:91]] == [GOOD, *[UNCERTAIN] * 30, GOOD]
    assert estimates[60].reasons == ("the last assay result is far from the estimate, and the next will decide",)


@pytest.mark.parametrize("observer", ["asymptotic", "rate-filter"])
@pytest.mark.parametrize(("result", "verdict"), [(7.0, "outlier"), (3.9, "used")])
def test_results_overrule_the_model_only_if_the_balances_allow_them(observer, result, verdict):
    samples = [one for one in heated(200) if one.signal == "TI"] + [
        at(3000, "assay", result),
        at(3600, "assay", result),
    ]
    estimates = run(unit(HEATED, observer=observer, signals__probe__lab=True), samples)
    assert [check.verdict for estimate in estimates for check in estimate.lab] == ["outlier", verdict]
    assert estimates[-1].quality == UNCERTAIN
    if verdict == "outlier":
        assert estimates[-1].values["A"] == pytest.approx(3, abs=0.05)
        assert estimates[-1].reasons == ("assay results are impossible by the balances, and are not used",)


@pytest.mark.parametrize(
    ("probe", "reasons"), [(1.0, ()), (1.5, ("the measurements do not fit the model, above all probe",))]
)
def test_a_spare_sensor_is_checked(probe, reasons):
    assert run(unit(HEATED, observer="asymptotic"), heated(120, probe))[-1].reasons == reasons


def test_two_sensors_that_disagree_are_both_suspected():
    last = run(unit(HEATED, observer="asymptotic", diagnose=True), heated(120, probe=1.5))[-1]
    assert "TI" in last.reasons[-1] and "probe" in last.reasons[-1]


@pytest.mark.parametrize("observer", ["high-gain", "interconnected", "sliding"])
def test_a_gain_observer_checks_its_readings(observer):
    config = unit(
        WASHOUT | {"signals": WASHOUT["signals"] | {"second": {"measures": "c", "noise": 0.02}}},
        observer=observer,
        diagnose=False,
    )
    second = [at(30 * k, "second", 2.5 + 0.01 * (-1) ** k) for k in range(200)]
    assert "do not fit the model" in run(config, [*steady(200), *second])[-1].reasons[-1]


def test_a_total_is_not_good_again_after_its_input_was_lost():
    states = {"total": {"derivative": "flow", "initial": 0, "sd": 0, "drift": 0}}
    config = unit(
        {
            "name": "x",
            "reactor": {"kind": "equations", "states": states},
            "signals": {"flow": {}},
            "estimates": {"total": "total"},
        }
    )
    samples = [at(30 * k, "flow", 1.0) for k in range(200)]
    assert run(config, samples)[-1].quality == GOOD
    assert run(config, samples[:50] + samples[110:])[-1].quality == UNCERTAIN


def test_without_a_bank_a_disagreement_is_not_put_down_to_the_accuracy():
    last = run(unit(HEATED, observer="rate-filter", exact=False), heated(120, probe=1.5))[-1]
    assert last.quality == UNCERTAIN
    assert "do not fit the model within the accuracy of" in last.reasons[-1]


def test_half_an_agreement_does_not_clear_the_labs_alarm():
    calm = alarmed = Residuals()
    for surprise in (4.0, -4.0):
        alarmed = alarmed.after(surprise)
    for surprise in [1.6, -1.6] * 10:
        calm, alarmed = (one.after(surprise) for one in (calm, alarmed))
    assert (calm.alarmed, alarmed.alarmed) == (False, True)
    for surprise in [0.8, -0.8] * 2:
        alarmed = alarmed.after(surprise)
    assert not alarmed.alarmed
