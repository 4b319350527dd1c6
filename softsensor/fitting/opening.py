"""Whether any values could explain the opening of a run, whatever they do to the rest of it."""

from collections.abc import Callable, Sequence

import numpy as np
import polars as pl
from scipy.optimize import least_squares

from softsensor.fitting.predictions import READING, Predictions
from softsensor.numerics.kernel import Array

_HOPELESS = 2.0  # well above what is accepted in the end, since this search is rough
_STEP = 0.02


def might_be_explained(
    predict: Callable[[Sequence[Array]], list[Predictions]],
    settled: Predictions,
    point: Array,
    bounds: tuple[Array, Array],
) -> bool:
    """By the least RMS of the errors, each in units of its signal's RMS among the `settled` predictions.

    All doubt is in the opening's favour: a reading that is lost costs nothing.
    """
    point = point.clip(*bounds)  # against rounding
    usual = settled.group_by("signal").agg(usual=pl.col("error").pow(2).mean().sqrt() + 1e-30)
    readings = predict([point])[0].join(usual, "signal", maintain_order="left")

    def residuals(points: Sequence[Array]) -> Array:
        """(points, readings)."""
        joined = (readings.drop("error").join(one, READING, "left", maintain_order="left") for one in predict(points))
        return np.array([(one["error"] / one["usual"]).to_numpy() for one in joined])

    def slopes(point: Array) -> Array:
        steps = np.where(point + _STEP > bounds[1], -_STEP, _STEP)
        here, *moved = residuals([point, *(point + np.diag(steps))])
        return np.nan_to_num(moved - here).T / steps

    def is_small(errors: Array) -> bool:
        return bool(errors @ errors <= _HOPELESS**2 * len(errors))

    return is_small((readings["error"] / readings["usual"]).to_numpy()) or is_small(
        least_squares(lambda one: np.nan_to_num(residuals([one])[0]), point, slopes, bounds, "dogbox", ftol=0.1).fun
    )
