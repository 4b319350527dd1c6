"""Offsets, rounding and calibrations, from a reading to an estimate."""

import numpy as np
import pytest

from softsensor.engine.audit import unused_settings
from softsensor.engine.engine import Engine
from softsensor.errors import ConfigError
from softsensor.replay.scores import Tally, score
from softsensor.samples import Quality
from tests.support.plants import PLANTS
from tests.support.units import at, column, run, simulated, steady, unit

TABLE = {"unit": "", "table": [[0, 0], [100, 1], [150, 2], [160, 3]]}
FORMULA = {"unit": "", "expression": "exp(reading / 100) - 1", "range": [0, 200]}


def shifted(samples, signal, change):
    return [one._replace(value=change(one.value)) if one.signal == signal else one for one in samples]


@pytest.mark.parametrize("signal", ["feed", "probe"])
def test_a_known_offset_is_taken_off(signal):
    corrected = run(unit(**{f"signals__{signal}__offset": 0.7}), shifted(steady(30), signal, lambda value: value + 0.7))
    assert column(corrected, "c") == pytest.approx(column(run(unit(), steady(30)), "c"))


@pytest.mark.parametrize("signal", ["feed", "probe"])
def test_an_offset_is_estimated_against_the_other_instrument(signal):
    engine = Engine(unit(**{f"signals__{signal}__offset": {"sd": 1}}))
    *_, last = engine.run(shifted(steady(200), signal, lambda value: value + 0.7))
    assert (last.values["c"], engine.states()[f"{signal} offset"][0]) == pytest.approx((2, 0.7), abs=0.03)
    assert last.quality == Quality.GOOD


@pytest.mark.parametrize(("observer", "signal"), [("asymptotic", "T"), ("spectral", "A_end")])
def test_an_observer_that_cannot_use_a_lag_or_estimate_an_offset_says_so(observer, signal):
    settings = {f"signals__{signal}__offset": {"sd": 1}, f"signals__{signal}__lag": 60}
    notes = unused_settings(unit(PLANTS[observer], observer=observer, **settings))
    assert [note.split()[0] for note in notes[:2]] == [f"signals.{signal}.lag", f"signals.{signal}.offset"]


def test_a_rounded_reading_is_neither_a_jump_nor_noiseless_nor_frozen():
    readings = [2.0, 2.25] * 30 + [2.0] * 200
    samples = [
        one for k, value in enumerate(readings) for one in (at(30 * k, "feed", 2.11), at(30 * k, "probe", value))
    ]
    rounded = run(unit(signals__probe__noise=0.01, signals__probe__resolution=0.25), samples)[20:]
    assert {estimate.quality for estimate in rounded} == {Quality.GOOD}
    assert Quality.GOOD not in {one.quality for one in run(unit(signals__probe__noise=0.01), samples)[100:]}


def test_the_simulator_rounds_and_reads_through_the_calibration():
    simulation = {"duration": "2 h", "inputs": {"feed": 1.5}, "initial": {"c": 1.5}}
    samples, _ = simulated(
        unit(
            simulation=simulation, signals__probe={"measures": "c", "noise": 2, "resolution": 2.5, "calibration": TABLE}
        )
    )
    readings = np.array([one.value for one in samples if one.signal == "probe"])
    assert not (readings % 2.5).any()
    assert readings.mean() == pytest.approx(125, abs=0.5)


@pytest.mark.parametrize(
    ("calibration", "reading", "value", "slope"),
    [(TABLE, 50, 0.5, 0.01), (TABLE, 155, 2.5, 0.1), (FORMULA, 110, np.exp(1.1) - 1, np.exp(1.1) / 100)],
)
def test_a_calibration_converts_the_reading_and_its_noise(calibration, reading, value, slope):
    config = unit(signals__probe__calibration=calibration, signals__probe__noise=0.5, reactor__states__c__sd=100)
    [first] = run(config, [at(0, "feed", 2), at(0, "probe", reading)])
    assert first.values["c"] == pytest.approx(value, rel=1e-4)
    assert first.sd["c"] == pytest.approx(0.5 * slope, rel=0.04)


def test_an_input_is_calibrated():
    estimates = run(unit(signals__feed__calibration=TABLE), shifted(steady(30), "feed", lambda value: 150))
    assert column(estimates, "c") == pytest.approx(column(run(unit(), steady(30)), "c"))


@pytest.mark.parametrize("signal", ["probe", "assay"])
def test_a_reading_beyond_the_calibration_is_rejected(signal):
    engine = Engine(unit(**{f"signals__{signal}__calibration": TABLE}))
    list(engine.run([at(0, "feed", 2), at(0, signal, 170)]))
    assert engine.health()[signal].rejected == {"out_of_range": 1}


def test_a_calibrated_lab_is_scored_in_the_estimates_unit():
    config = unit(
        reactor__states__c={"derivative": "0", "unit": "mol/L", "initial": 2, "sd": 0},
        signals={"area": {"measures": "c", "noise": 9, "lab": True, "calibration": TABLE | {"unit": "mol/L"}}},
        estimates__c={"of": "c", "unit": "mmol/L"},
    )
    tally = Tally(config)
    for estimate in run(config, [at(30 * k, "area", 145) for k in range(4)]):
        tally.add(estimate)
    tally.finish()
    [one] = score(tally)
    assert (one.unit, one.bias) == ("mmol/L", pytest.approx(100))


@pytest.mark.parametrize(
    ("calibration", "message"),
    [
        ({"table": [[0, 0], [2, 1], [1, 2]]}, r"\[1, 2\] follows \[2, 1\]. Put the reading first"),
        ({"table": [[0, 0], [1, 2], [2, 1]]}, "keep rising or keep falling"),
        ({"table": [[1, 2]]}, "two pairs"),
        ({"table": [[1, 2, 3], [4, 5]]}, "table: needs a pair for each point"),
        ({}, "either a table"),
        ({"expression": "2 * reading"}, "range = "),
        ({"expression": "2 * kappa", "range": [0, 1]}, "expression: 'kappa' is not defined"),
        ({"expression": "log(reading)", "range": [0, 1]}, "no value at a reading of 0"),
        ({"expression": "reading * (2 - reading)", "range": [0, 2]}, "near a reading of 1"),
    ],
)
def test_a_wrong_calibration_is_named(calibration, message):
    with pytest.raises(ConfigError, match=message) as raised:
        Engine(unit(signals__probe__calibration={"unit": ""} | calibration))
    assert "signals.probe.calibration" in str(raised.value)
