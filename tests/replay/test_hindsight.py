"""Hindsight against least squares, and never of a better quality than what it rests on."""

import csv

import numpy as np
import polars as pl
import pytest
from scipy import sparse
from scipy.linalg import expm
from scipy.sparse.linalg import splu

from softsensor.config.load import load_config
from softsensor.errors import ConfigError
from softsensor.replay.runs import Run
from softsensor.replay.scores import score
from softsensor.samples import Quality, iso_time
from tests.support.daemon import tank
from tests.support.environment import ROOT
from tests.support.fleet import Rig
from tests.support.units import T0, WASHOUT, column, unit

TWO_TANKS = {
    "name": "two-tanks",
    "diagnose": False,
    "reactor": {
        "kind": "equations",
        "states": {
            "a": {"derivative": "(feed - a) / 900", "initial": 1, "sd": 1, "drift": 0.3},
            "b": {"derivative": "(a - b) / 600", "initial": 1.5, "sd": 0.5, "drift": 0.1},
        },
    },
    "signals": {
        "feed": {},
        "probe": {"measures": "b", "noise": 0.05},
        "assay": {"measures": "a", "noise": 0.03, "lab": True, "delay": "5 min"},
    },
    "estimates": {"a": "a", "b": "b"},
}


def log(folder, **columns):
    """A row every 30 s. NaN is an empty cell."""
    with (folder / "log.csv").open("w", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(["time", *columns])
        for tick, row in enumerate(zip(*np.broadcast_arrays(*columns.values()), strict=True)):
            writer.writerow([iso_time(T0 + 30 * tick), *("" if np.isnan(one) else repr(float(one)) for one in row)])
    return folder / "log.csv"


def replayed(config, *logs, hindsight=True):
    estimates = []
    Run("run", logs, hindsight=hindsight).replay(config, None, watch=estimates.append)
    return estimates


def sd(estimates, name):
    return np.array([estimate.sd[name] for estimate in estimates])


def good(estimates):
    return np.array([estimate.quality == Quality.GOOD for estimate in estimates])


def noise(size, sd=0.1, seed=0):
    return np.random.default_rng(seed).normal(0, sd, size)


def least_squares(phi, driven, Q, readings):
    """Every tick's (a, b) at once, and their sd. `readings` are (tick, state, value, noise)."""
    n, whiten = len(driven) + 1, np.linalg.inv(np.linalg.cholesky(Q))
    ticks, states, values, noises = map(np.array, zip(*readings, strict=True))
    rows = sparse.vstack(
        [
            sparse.diags([1.0, 2.0]) @ sparse.eye(2, 2 * n),
            sparse.kron(sparse.eye(n - 1, n, 1), whiten) - sparse.kron(sparse.eye(n - 1, n), whiten @ phi),
            sparse.coo_array((1 / noises, (range(len(ticks)), 2 * ticks + states)), shape=(len(ticks), 2 * n)),
        ]
    )
    solve = splu((rows.T @ rows).tocsc()).solve
    mean = solve(rows.T @ np.concatenate([[1.0, 3.0], (driven @ whiten.T).ravel(), values / noises]))
    return mean.reshape(n, 2), np.sqrt(solve(np.eye(2 * n)).diagonal()).reshape(n, 2)


@pytest.mark.parametrize("window", ["24 h", "10 min"])
def test_on_a_linear_model_it_is_the_least_squares_solution_across_blocks_and_late_results(tmp_path, window):
    n, random = 1300, np.random.default_rng(1)
    step = expm(np.array([[-1 / 900, 0, 1 / 900], [1 / 600, -1 / 600, 0], [0, 0, 0]]) * 30)
    phi, half_Q = step[:2, :2], np.diag([0.3**2, 0.1**2]) / 3600 * 15
    Q, feed = phi @ half_Q @ phi.T + half_Q, 2 + np.arange(n) // 200 % 2
    driven, x = np.outer(feed[:-1], step[:2, 2]), [np.array([1.6, 1.2])]
    for push in driven + random.multivariate_normal([0, 0], Q, n - 1) * 0.8:
        x.append(phi @ x[-1] + push)
    probe, assay = np.array(x)[:, 1] + random.normal(0, 0.04, n), np.full(n, np.nan)
    drawn = range(20, n - 20, 40)
    assay[drawn] = np.array(x)[drawn, 0] + random.normal(0, 0.02, len(drawn))

    rows = replayed(unit(TWO_TANKS, window=window, diagnose=False), log(tmp_path, feed=feed, probe=probe, assay=assay))
    readings = [*((k, 1, probe[k], 0.05) for k in range(n)), *((k, 0, assay[k], 0.03) for k in drawn)]
    mean, spread = least_squares(phi, driven, Q, readings)
    for i, name in enumerate("ab"):
        assert column(rows, name) == pytest.approx(mean[:, i], abs=1e-6)
        assert sd(rows, name) == pytest.approx(spread[:, i], rel=1e-5)
    assert {row.reasons for row in rows} == {("hindsight",)}


def test_on_a_tube_without_kinetics_it_lowers_the_error_and_its_band_holds():
    folder, config = ROOT / "replay_data" / "etbe", load_config("etbe", {"exact": True})  # as its instruments are
    truth = pl.read_csv(folder / "truth.csv")["ethanol_out"].to_numpy()
    live, rows = (replayed(config, folder / "log.csv", folder / "lab.csv", hindsight=one) for one in (False, True))
    before, after = ((column(one, "ethanol_out") - truth)[120:] for one in (live, rows))
    assert np.linalg.norm(after) < 0.85 * np.linalg.norm(before)
    assert np.mean(np.abs(after) < 1.96 * sd(rows, "ethanol_out")[120:]) > 0.9
    assert good(rows).mean() > 0.95


@pytest.mark.parametrize("mode", [{"batch": "phase"}, {"standby": "phase == 1"}])
def test_nothing_is_carried_back_across_a_batch_start_or_standby(tmp_path, mode):
    config, phase = unit(modes=mode, signals__phase={}), np.repeat([0, 1, 2], [60, 10, 60])
    probe = 2 + noise(130)
    alone = replayed(config, log(tmp_path, feed=2, phase=phase[:60], probe=probe[:60]))
    rows = replayed(config, log(tmp_path, feed=2, phase=phase, probe=probe + 0.3 * (phase > 0)))
    assert rows[:60] == alone
    assert {row.quality == Quality.BAD for row in rows[60:70]} == {"standby" in mode}


def test_a_state_stays_within_its_bounds(tmp_path):
    logs = log(tmp_path, feed=0.02, probe=noise(200) - 0.15)
    free, bounded = (
        column(replayed(unit(diagnose=False, reactor__states__c__drift=0.5, **settings), logs), "c")
        for settings in ({}, {"reactor__states__c__min": 0})
    )
    assert free.min() < 0 == bounded.min()


@pytest.mark.parametrize("diagnose", [True, False])
def test_rows_before_the_alarm_are_not_good_once_the_fault_is_known(tmp_path, diagnose):
    creeping = 2 + noise(700) + np.maximum(np.arange(700) - 300, 0) / 800
    config = unit(diagnose=diagnose, reactor__states__c__drift=0.1)
    logs = log(tmp_path, feed=2, probe=creeping)
    live, rows = replayed(config, logs, hindsight=False), replayed(config, logs)
    alarm, known_from = (100 + np.argmin(good(one)[100:]) for one in (live, rows))
    assert 200 < known_from < alarm - 30
    assert not (good(rows) & ~good(live))[100:].any()
    if diagnose:  # only the bank's band allows for a fault that has not been found
        assert (np.abs(column(rows, "c") - 2) < 3 * sd(rows, "c"))[good(rows)].all()


def test_readings_without_their_input_do_not_make_a_good_row_wrong(tmp_path):
    ticks = np.arange(260)
    c = 2 + 3 * (1 - np.exp(-np.maximum(ticks - 150, 0) / 10))
    feed = np.where(ticks < 150, 2, np.where(ticks < 200, np.nan, 5))
    rows = replayed(unit(diagnose=False), log(tmp_path, feed=feed, probe=c + noise(260)))
    assert (np.abs(column(rows, "c") - c) < 3 * sd(rows, "c"))[:150][good(rows)[:150]].all()
    assert any("it leans on later readings that are in doubt" in row.reasons for row in rows[:150])
    assert good(rows)[:100].all()


def test_a_poor_guess_of_what_no_sensor_sees_stays_within_the_band_of_the_rows_that_hindsight_settles(tmp_path):
    hidden = {"derivative": "(feed - h) / 1800", "initial": 4, "sd": 0.25, "drift": 0.01}
    config, logs = unit(reactor__states__h=hidden, estimates__h="h"), log(tmp_path, feed=2, probe=2 + noise(400))
    live, rows = replayed(config, logs, hindsight=False), replayed(config, logs)
    gained = good(rows) & ~good(live)
    assert gained.sum() > 20
    assert not good(rows)[:80].any()
    assert (np.abs(column(rows, "h") - 2) < 3 * sd(rows, "h"))[gained].all()


def test_it_is_scored_only_against_results_that_it_has_not_used(tmp_path):
    assay = np.where(np.arange(200) % 10 == 5, 2 + noise(200, 0.02, seed=1), np.nan)
    logs, rows = (log(tmp_path, feed=2, probe=2 + noise(200), assay=assay),), []
    assert score(Run("run", logs, hindsight=True).replay(unit(), None).tally) == []
    config = unit(signals__assay__thin="10 min", signals__assay__every="5 min")
    [scored] = score(Run("run", logs, hindsight=True).replay(config, None, watch=rows.append).tally)
    errors = (column(rows, "c") - assay)[15::20]
    assert (scored.results, scored.bias) == (10, pytest.approx(errors.mean()))


def test_what_looks_ahead_is_left_empty(tmp_path):
    config = unit(forecasts={"soon": {"of": "c", "ahead": "5 min"}})
    run = Run("run", (log(tmp_path, feed=2, probe=2 + noise(20)),))
    for name, one in (("live.csv", run), ("back.csv", run._replace(hindsight=True))):
        one.replay(config, tmp_path / name)
    live, back = (pl.read_csv(tmp_path / name) for name in ("live.csv", "back.csv"))
    assert back.columns == live.columns
    assert [name for name in back.columns if back[name].null_count()] == ["soon", "soon_sd"]


def test_from_a_journal_it_reaches_across_a_restart(tmp_path):
    in_hindsight = []
    for name, lives in (("whole", [range(1, 120)]), ("restarted", [range(1, 61), range(61, 120)])):
        config, published = tank({"state_dir": str(tmp_path / name)}), []
        for seconds in lives:
            with Rig(config) as rig:
                rig.run(seconds)
            published += rig.published
        in_hindsight.append(rows := replayed(config, tmp_path / name))
        assert [row.time for row in rows] == [estimate.time for estimate in published]
        assert sd(rows[30:100], "c").mean() < sd(published[30:100], "c").mean()
    assert sd(in_hindsight[1], "c") == pytest.approx(sd(in_hindsight[0], "c"), rel=1e-9)
    assert column(in_hindsight[1], "c") == pytest.approx(column(in_hindsight[0], "c"), rel=1e-9)


@pytest.mark.parametrize("earlier", [{"signals.probe.noise": 0.3}, {"observer": "high-gain"}])
def test_from_a_journal_with_an_edit_it_gives_every_tick_that_a_filter_made(tmp_path, earlier):
    config = tank(state_dir=tmp_path)
    with Rig(tank(earlier, state_dir=tmp_path)) as rig:
        rig.run(range(1, 61))
        rig.reload(config)
        rig.run(range(61, 120))
    rows = replayed(config, tmp_path)
    assert [row.time for row in rows] == [estimate.time for estimate in rig.published]
    assert {row.reasons[0] for row in rows} == {"hindsight"}
    assert good(rows)[80:].all()
    if "observer" in earlier:
        assert np.isnan(column(rows[:60], "c")).all()
        assert {(row.quality, row.reasons[1]) for row in rows[:60]} == {
            (Quality.BAD, "the observer that the daemon had then cannot look back")
        }
    else:
        assert good(rows).all()


@pytest.mark.parametrize(
    ("config", "message"),
    [
        (lambda: unit(WASHOUT, observer="high-gain"), 'high-gain cannot give hindsight.*observer = "ekf"'),
        (lambda: load_config("etbe", observer="asymptotic"), 'observer = "rate-filter"'),
        (lambda: unit(reactor={"kind": "learned"}, signals__probe={}), "a learned unit cannot give hindsight"),
    ],
)
def test_other_observers_refuse_and_name_one_that_can(tmp_path, config, message):
    with pytest.raises(ConfigError, match=message):
        replayed(config(), tmp_path / "not even read.csv")
