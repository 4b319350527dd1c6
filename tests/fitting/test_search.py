import numpy as np
import polars as pl
import pytest

from softsensor.config.load import load_config
from softsensor.fitting.criterion import Criterion
from softsensor.fitting.search import Search

TIMES = np.linspace(0, 3, 400)
READINGS = np.exp(-TIMES) + np.random.default_rng(1).normal(0, 0.01, len(TIMES))


@pytest.mark.parametrize(("start", "lower", "replays"), [(0.015, -np.inf, 4), (0.5, 0.5, 1)], ids=["near", "bound"])
def test_probes_are_not_repeated_after_a_small_move_nor_made_beyond_a_bound(tank, start, lower, replays):
    """From nearby it takes two probes and two tries. On a bound it takes one probe."""
    config, asked = load_config(tank), []

    def decay(point):
        errors = pl.DataFrame({"time": TIMES, "error": np.exp(-np.exp(point[0]) * TIMES) - READINGS})
        return errors.with_columns(run=pl.lit("run"), signal=pl.lit("T_out"), sd=1.0, outlier=False)

    def predict(points):
        asked.extend(points)
        return list(map(decay, points))

    point = np.array([start])
    bounds = np.array([[lower], [np.inf]])
    search = Search(predict, lambda reference: Criterion(config, "prediction-error", reference), point, *bounds)
    *_, last = search.rounds(point, decay(point))
    assert (last.point[0], last.converged, len(asked)) == (pytest.approx(max(lower, 0), abs=0.005), True, replays)
