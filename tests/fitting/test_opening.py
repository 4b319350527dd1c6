import numpy as np
import polars as pl
import pytest

from softsensor.fitting.opening import might_be_explained

TIMES = np.linspace(0, 3, 60)
NOISE = np.random.default_rng(1).normal(0, 0.01, len(TIMES))


def predictions(errors):
    return pl.DataFrame({"time": TIMES, "error": errors}).with_columns(run=pl.lit("run"), signal=pl.lit("probe"))


@pytest.mark.parametrize(
    ("ripple", "highest", "explained"),
    [(0, np.inf, True), (0.1, np.inf, False), (0, 1.0, False)],
    ids=["a far first guess", "something else", "a guess beyond its bound"],
)
def test_only_an_error_of_the_first_guess_can_be_explained(ripple, highest, explained):
    readings = np.sinh(2) * np.exp(-TIMES) + ripple * np.sin(10 * TIMES) + NOISE

    def predict(points):
        return [predictions(np.sinh(guess) * np.exp(-TIMES) - readings) for [guess] in points]

    bounds = np.zeros(1), np.full(1, highest)
    assert might_be_explained(predict, predictions(NOISE), np.zeros(1), bounds) == explained
