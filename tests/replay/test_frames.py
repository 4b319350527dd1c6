"""`SoftSensor.replay` on frames, against the command on the same data as files."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from polars.testing import assert_frame_equal

from softsensor import InputError, SoftSensor
from tests.support.environment import invoke
from tests.support.tank_runs import simulate, write_tank

SETTINGS = {"simulation.duration": "1 h", "timezone": "Europe/Berlin"}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """A run with an empty cell and a bad one, and what the command makes of it."""
    folder = tmp_path_factory.mktemp("frames")
    simulate(write_tank(folder), folder, settings=SETTINGS)
    log = pl.read_csv(folder / "log.csv", infer_schema=False)
    log[20, "flow"], log[30, "T_out"] = None, "Bad"
    log.write_csv(folder / "log.csv")
    invoke("replay", folder / "tank.toml", folder / "log.csv", folder / "lab.csv", "--out", folder / "out.parquet")
    return folder


def by_time(path):
    return pd.read_csv(path, parse_dates=["time"], index_col="time")


SHAPES = {
    "a path": str,
    "polars, times as text": pl.read_csv,
    "polars, lazy": lambda path: pl.scan_csv(path, try_parse_dates=True),
    "polars, long": lambda path: pl.read_csv(path).unpivot(index="time", variable_name="tag").drop_nulls(),
    "pandas, a column": lambda path: by_time(path).reset_index(),
    "pandas, rows picked": lambda path: by_time(path).reset_index().set_axis(range(0, 610, 10)),
    "pandas, an index": by_time,
    "pandas, another zone": lambda path: by_time(path).tz_convert("Asia/Tokyo"),
    "pandas, local times": lambda path: by_time(path).tz_convert("Europe/Berlin").tz_localize(None).rename_axis(None),
    "pandas, nullable": lambda path: by_time(path).convert_dtypes(),
    "pandas, long": lambda path: by_time(path).rename_axis(columns="tag").stack().dropna().rename("value"),
    "pandas, stacked": lambda path: by_time(path).stack().dropna(),
    "pandas, undecodable remarks": lambda path: (log := by_time(path)).assign(x=pd.Series("\udc80", log.index, object)),
}


@pytest.mark.parametrize("shape", SHAPES)
def test_a_frame_gives_the_numbers_of_the_command_in_its_own_library(folder, shape):
    sensor, expected = SoftSensor(folder / "tank.toml", settings=SETTINGS), pl.read_parquet(folder / "out.parquet")
    estimates = sensor.replay(SHAPES[shape](folder / "log.csv"), folder / "lab.csv")
    library = pd if shape.startswith("pandas") else pl
    assert (type(estimates), type(sensor.scores())) == (library.DataFrame, library.DataFrame)
    if library is pd:
        assert str(estimates["time"].dt.tz) == "UTC"
        estimates = pl.DataFrame(estimates.astype(object).where(estimates.notna(), None).to_dict("list"))
    assert_frame_equal(estimates, expected, check_exact=True)


def test_it_offers_hindsight_and_the_scores_and_tells_what_was_set_aside(folder, caplog):
    sensor = SoftSensor(folder / "tank.toml", settings={"forecasts.soon": {"of": "A", "ahead": "5 min"}})
    with pytest.raises(InputError, match="Call replay"):
        sensor.scores()
    logs = pl.read_csv(folder / "log.csv"), pd.read_csv(folder / "lab.csv", parse_dates=["sampled", "reported"])
    live = sensor.replay(*logs)
    scores, lab = sensor.scores().set_index("name"), logs[1]["A_lab"]
    assert [*scores.index] == ["A_lab", "soon"]
    assert scores.loc["A_lab", "hold_rmse"] == pytest.approx(np.sqrt((lab.diff() ** 2).mean()))
    errors = (live["soon"].shift(5) - live["A"])[live["quality"] == "good"]
    assert scores.loc["soon", "bias"] == pytest.approx(errors.mean())
    assert "T_out: set aside 1 bad quality" in caplog.text

    assert sensor.replay(*logs, hindsight=True)["A_sd"].mean() < live["A_sd"].mean()
    assert sensor.scores().empty


def test_the_lab_can_be_named_or_none(folder):
    sensor, log = SoftSensor(folder / "tank.toml", settings=SETTINGS), folder / "log.csv"
    assert_frame_equal(sensor.replay(log=log, lab=folder / "lab.csv"), pl.read_parquet(folder / "out.parquet"))
    assert_frame_equal(sensor.replay(log, None), sensor.replay(log))


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda log: log.reset_index(drop=True), "^frame 1.*time"),
        (lambda log: log.drop(columns="flow"), "^frame 1: no values for the input flow"),
        (lambda log: log.iloc[:0], "^frame 1: is empty"),
        (lambda log: pd.concat([log, log["flow"]], axis=1), "^frame 1: has two columns called 'flow'"),
        (lambda log: log.to_dict(), "^frame 1: is dict"),
        (lambda log: log.to_numpy(), "^frame 1: is ndarray"),
        (lambda log: "nowhere.csv", "^nowhere.csv: no such file"),
        (lambda log: "~nobody-at-all/log.csv", "no such file"),
        (lambda log: "", "not the name of a file"),
        (lambda log: "a\0b", "not the name of a file"),
    ],
)
def test_a_bad_log_is_refused_by_its_place(folder, spoil, message):
    with pytest.raises(InputError, match=message):
        SoftSensor(folder / "tank.toml").replay(spoil(by_time(folder / "log.csv")))
