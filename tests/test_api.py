import math
from datetime import UTC, datetime, timedelta

import numpy as np
import pandas as pd
import pytest

import softsensor
from softsensor.config.load import load_config
from tests.support.units import WASHOUT, run, simulated


def test_the_public_names_are_these():
    assert softsensor.__all__ == ["Estimate", "InputError", "Quality", "SoftSensor"]


def test_stepping_gives_the_estimates_of_a_replay():
    config = load_config("etbe", {"simulation.duration": "1 h"})
    samples, _ = simulated(config)
    sensor, stepped = softsensor.SoftSensor("etbe"), []
    for now in sorted({sample.received_at for sample in samples}):
        arrived = [sample for sample in samples if sample.received_at == now]
        for late in (sample for sample in arrived if sample.sampled_at < now):
            sensor.add_lab_result(late.signal, late.value, late.sampled_at)
        readings = {sample.signal: sample.value for sample in arrived if sample.sampled_at == now}
        stepped += sensor.step(datetime.fromtimestamp(now, UTC), readings)
    assert stepped == run(config, samples)
    assert sensor.states()["ethanol"][-1] == pytest.approx(stepped[-1].values["ethanol_out"])


@pytest.mark.parametrize(
    ("time", "readings", "message"),
    [
        (90, {"x22": 1}, "Did you mean 'x2'"),
        (90, {"x2": "hot"}, "not a number"),
        (0, {}, "before"),
        (math.nan, {}, "not a time"),
        (None, {}, "not a time"),
        ("06:00", {}, "not a time"),
        (pd.NaT, {}, "not a time"),
        (np.datetime64("NaT"), {}, "not a time"),
        (np.timedelta64(90, "s"), {}, "not a time"),
        (90, [0.5], "readings: is list"),
        (90, pd.DataFrame({"qc": [0.5]}), "a frame to replay"),
        (90, {3: 0.5}, "3 is not a signal"),
    ],
)
def test_bad_input_is_refused_and_changes_nothing(time, readings, message):
    sensor = softsensor.SoftSensor("jacketed-cstr")
    sensor.step(30, {"qc": 0.5})
    with pytest.raises(softsensor.InputError, match=message):
        sensor.step(time, readings)
    assert [estimate.time for estimate in sensor.step(60, {})] == [60]


@pytest.mark.parametrize(
    "time",
    [np.datetime64("2026-01-15T07:00", "ns"), pd.Timestamp("2026-01-15T07:00"), pd.Timestamp("2026-01-15T06:00Z")],
)
def test_the_times_of_numpy_and_pandas_are_in_the_configs_zone_unless_they_have_one(time):
    sensor = softsensor.SoftSensor(WASHOUT, settings={"timezone": "Europe/Berlin"})
    [estimate] = sensor.step(time, pd.Series({"feed": 2, "probe": 2}))
    assert estimate.time == datetime(2026, 1, 15, 6, tzinfo=UTC).timestamp()


def test_a_config_may_hold_the_numbers_and_durations_of_a_notebook():
    first, second = (
        softsensor.SoftSensor(WASHOUT | {"period": period}, settings={"reactor.states.c.initial": initial})
        for period, initial in ((timedelta(minutes=1), np.int64(3)), ("1 min", 3))
    )
    for time in (60, 240):
        assert first.step(time, {"feed": 2}) == second.step(time, {"feed": 2}) != []


@pytest.mark.parametrize(
    ("config", "options", "message"),
    [
        (WASHOUT | {"perod": 5}, {}, "perod: unknown key. Did you mean 'period'"),
        ({}, {}, "name: this key is missing"),
        (None, {}, "config: is NoneType"),
        (WASHOUT, {"settings": ["period=5"]}, "settings: expected a dict"),
        (WASHOUT, {"observer": "efk"}, "Did you mean 'ekf'"),
    ],
)
def test_a_bad_config_is_refused(config, options, message):
    with pytest.raises(softsensor.InputError, match=message):
        softsensor.SoftSensor(config, **options)


@pytest.mark.parametrize(("sampled_at", "said"), [(30, None), (-9e4, "too late"), (3600, "from the future")])
def test_a_lab_result_that_is_set_aside_is_warned_of_once(caplog, sampled_at, said):
    sensor = softsensor.SoftSensor(WASHOUT)
    sensor.step(0, {"feed": 2})
    sensor.add_lab_result("assay", 1.1, sampled_at)
    sensor.step(60, {"feed": 2})
    sensor.step(90, {"feed": 2})
    assert caplog.messages == [f"assay: a result was set aside at 1970-01-01T00:01:00Z: {said}."] * bool(said)
