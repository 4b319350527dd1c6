import numpy as np
import polars as pl
import pytest

from softsensor.config.load import load_config
from softsensor.fitting.criterion import Criterion, Probe
from softsensor.fitting.precision import precision

ERRORS = np.random.default_rng(1).normal(size=20_000)


def predictions(errors, sd=1.0):
    table = pl.DataFrame({"time": np.arange(len(errors), dtype=float), "error": errors})
    return table.with_columns(run=pl.lit("run"), signal=pl.lit("T_out"), sd=pl.lit(sd), outlier=False)


@pytest.fixture
def judge(tank):
    return lambda errors, method="likelihood": Criterion(load_config(tank), method, predictions(errors))


def offset_probes(errors):
    return [tuple(Probe(step, predictions(errors), predictions(errors + step)) for step in (-0.01, 0.01))]


@pytest.mark.parametrize("method", ["prediction-error", "likelihood"])
def test_losing_the_worst_readings_gains_nothing_and_losing_good_ones_costs(judge, method):
    whole, size = predictions(ERRORS), pl.col("error").abs()
    assert judge(ERRORS, method).gain(whole.filter(size < 2.5)) == 0
    assert judge(ERRORS, method).gain(whole.filter(size > 0.1)) < -1000


@pytest.mark.parametrize("factor", [0.97, 1.03])
def test_the_spread_that_costs_least_is_the_standard_deviation(judge, factor):
    assert judge(ERRORS).gain(predictions(ERRORS, factor)) < 0


def test_a_jump_on_one_side_is_not_taken_for_a_slope(judge):
    [(below, above)] = offset_probes(ERRORS)
    jumped = above._replace(after=predictions(ERRORS + 5))
    smooth, rough = (judge(ERRORS).slopes([(below, probe)]).curvature.item() for probe in (above, jumped))
    assert rough < 4 * smooth


@pytest.mark.parametrize("repeats", [1, 25])
def test_the_standard_error_of_a_mean_counts_only_independent_errors(judge, repeats):
    errors = ERRORS[: len(ERRORS) // repeats].repeat(repeats)
    [error] = precision(judge(errors).slopes(offset_probes(errors)), 1).standard_errors
    assert error == pytest.approx(np.sqrt(repeats / len(errors)), rel=0.35)
