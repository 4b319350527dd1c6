"""From an instrument's reading to what it stands for.

A reading is converted before an observer sees it, and its noise with it. Where the instrument saturates, a small
error of the reading stands for a large one of the value, and so the observer leans on it less.
"""

import casadi as ca
import numpy as np

from softsensor.config.instruments import Calibration
from softsensor.errors import ConfigError
from softsensor.models.expressions import Scope
from softsensor.models.values import Value
from softsensor.numerics.kernel import Array, Kernel, Symbolic

_SEGMENTS = 32  # of an expression, for the slope that converts its noise
_CHECKED = 2048


def calibrated(calibration: Calibration, reading: Symbolic, key: str) -> Symbolic:
    if calibration.expression:
        low, high = calibration.ends  # noise may carry a reading just beyond them
        scope = Scope({"reading": Value(ca.fmin(ca.fmax(reading, low), high), None)}, {}, checked=False)
        return scope.value(calibration.expression, f"{key}.expression").symbolic
    readings, values = np.array(calibration.table).T
    return _polyline(reading, readings, values)


class Curve:
    """A calibration that has been found finite and one to one over its range."""

    def __init__(self, calibration: Calibration, key: str) -> None:
        reading = ca.SX.sym("reading")
        self._value = Kernel([reading], calibrated(calibration, reading, key))
        knots = [one for one, _ in calibration.table]
        self._fine = self._sampled(np.union1d(np.linspace(*calibration.ends, _CHECKED + 1), knots), key)
        self._values, self._readings = self._sampled(
            np.array(knots or np.linspace(*calibration.ends, _SEGMENTS + 1)), key
        )
        self._slopes = np.abs(np.diff(self._values) / np.diff(self._readings))

    def _sampled(self, readings: Array, key: str) -> tuple[Array, Array]:
        """(values, readings), in rising order of the values."""
        readings = readings[np.diff(readings, prepend=-np.inf) > 1e-9 * np.ptp(readings)]
        values = np.array([self(one) for one in readings])
        if not np.isfinite(values).all():
            place = readings[~np.isfinite(values)][0]
            raise ConfigError(key, f"has no value at a reading of {place:g}. Correct it, or narrow its range.")
        if (wrong := np.diff(values) * (values[1] - values[0]) <= 0).any():
            place = readings[wrong.argmax()]
            raise ConfigError(
                key, f"stops rising or falling near a reading of {place:g}. Correct it, or narrow its range."
            )
        order = np.argsort(values)
        return values[order], readings[order]

    def __call__(self, reading: float) -> float:
        return self._value(reading).item()

    def reading(self, value: float) -> float:
        """The inverse. The instrument saturates at the ends of the range."""
        return float(np.interp(value, *self._fine))

    def sd(self, value: float, noise: float, relative_noise: float) -> float:
        """Of a value, given the noise of the reading behind it."""
        slope = self._slopes[np.searchsorted(self._values[1:-1], value, side="right")]
        return float(slope * (noise + relative_noise * abs(np.interp(value, self._values, self._readings))))

    def symbolic_sd(self, value: Symbolic, noise: Symbolic, relative_noise: Symbolic) -> Symbolic:
        slope = ca.SX(self._slopes[0])
        for knot, beyond in zip(self._values[1:-1], self._slopes[1:], strict=True):
            slope = ca.if_else(value >= knot, beyond, slope)
        within = ca.fmin(ca.fmax(value, self._values[0]), self._values[-1])
        return slope * (noise + relative_noise * ca.fabs(_polyline(within, self._values, self._readings)))


def _polyline(x: Symbolic, xs: Array, ys: Array) -> Symbolic:
    """Through the points, and straight on beyond its ends. `xs` rise."""
    slopes = np.diff(ys) / np.diff(xs)
    bends = (
        bend * ca.fmax(x - knot, 0) for knot, bend in zip(xs[1:-1].tolist(), np.diff(slopes).tolist(), strict=True)
    )
    return sum(bends, float(ys[0]) + float(slopes[0]) * (x - float(xs[0])))
