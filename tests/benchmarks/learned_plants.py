"""The learned unit on the plants in ../shared/learned, beside holding the last result and partial least squares."""

import numpy as np
import polars as pl

from softsensor.config.load import parse_config
from softsensor.replay.run import replay_run
from softsensor.samples import BAND, Quality
from tests.support.environment import shared

PLANTS = ("debutanizer", "sru", "turbine", "tennessee", "tower", "kamyr")
_LAGS = ((0, 1), (1, 2), (2, 4), (4, 8), (8, 16), (16, 32))
_MOST_COMPONENTS, _FOLDS = 10, 5


def tables(plant):
    """The log, the lab's sheet and the truth, with times in seconds."""
    paths = (shared("learned", plant, f"{name}.csv") for name in ("log", "lab", "truth"))
    read = (pl.read_csv(path, try_parse_dates=True, infer_schema_length=None) for path in paths)
    return [table.with_columns(pl.selectors.datetime().dt.epoch("s")) for table in read]


def learned(plant):
    """The RMSE, the share inside the band and the share that is good, from a config that only names the signals."""
    log, lab, truth = tables(plant)
    signals = {name: {} for name in log.columns[1:]} | {
        "lab": {"column": lab.columns[-1], "measures": "y", "lab": True}
    }
    unit = {"name": plant, "period": log[1, 0] - log[0, 0], "reactor": {"kind": "learned"}, "estimates": {"y": "y"}}
    by_time, logs = {}, [shared("learned", plant, name) for name in ("log.csv", "lab.csv")]
    replay_run(parse_config(unit | {"signals": signals}), logs, watch=lambda one: by_time.update({one.time: one}))
    rows = [(by_time[time], true) for time, true in truth.iter_rows()]
    errors, sd, good = np.array([(e.values["y"] - true, e.sd["y"], e.quality == Quality.GOOD) for e, true in rows]).T
    return rms(errors), np.mean(np.abs(errors) <= BAND * sd), good.mean()


def rms(errors):
    return float(np.sqrt(np.mean(np.square(errors))))


def pls(X, y):
    """The coefficients with 1, 2, ... components, for centred data, by NIPALS."""
    rotations, loadings, coefficients = [], [], [np.zeros(X.shape[1])]
    for _ in range(_MOST_COMPONENTS):
        w = X.T @ y
        t = X @ w
        rotations.append(w - sum(r * (p @ w) for r, p in zip(rotations, loadings, strict=True)))
        loadings.append(X.T @ t / (t @ t))
        coefficients.append(coefficients[-1] + rotations[-1] * (t @ y) / (t @ t))
        X = X - np.outer(t, loadings[-1])
    return np.array(coefficients[1:])


def predictions(X, y, at):
    return (at - X.mean(axis=0)) @ pls(X - X.mean(axis=0), y - y.mean()).T + y.mean()


def baselines(plant):
    """The RMSE of holding, of PLS fitted once before the scored rows, and of that plus its last residual."""
    log, lab, truth = tables(plant)
    times, u = log[:, 0].to_numpy(), log[:, 1:].fill_null(strategy="forward").fill_null(strategy="backward").to_numpy()
    (drawn, reported, y), (scored, true) = lab.to_numpy().T, truth.to_numpy().T
    u = u / np.maximum(u[times < scored[0]].std(axis=0), 1e-12)
    X = np.hstack([np.mean([u[(np.arange(len(u)) - lag).clip(0)] for lag in range(*span)], axis=0) for span in _LAGS])
    of_lab, of_truth = X[np.searchsorted(times, drawn)], X[np.searchsorted(times, scored)]
    known, last = np.flatnonzero(reported <= scored[0]), np.searchsorted(reported, scored, "right") - 1
    misses = [
        predictions(of_lab[rest := np.setdiff1d(known, fold)], y[rest], of_lab[fold]) - y[fold, None]
        for fold in np.array_split(known, _FOLDS)
    ]
    best = np.argmin((np.vstack(misses) ** 2).sum(axis=0))
    static, at_lab = (predictions(of_lab[known], y[known], at)[:, best] for at in (of_truth, of_lab))
    return rms(y[last] - true), rms(static - true), rms(static + (y - at_lab)[last] - true)


def main():
    print("plant: RMSE of holding, PLS, PLS with a bias update, learned; inside the band; good")
    for plant in PLANTS:
        rmse, inside, good = learned(plant)
        print(f"{plant}:", *(f"{one:.3g}" for one in (*baselines(plant), rmse)), f"{inside:.0%} {good:.0%}", flush=True)
