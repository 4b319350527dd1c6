"""How good predictions are, and which way they improve.

A reading with the error e and the spread s costs

    c = β·ln s + (ν + 1)/2·ln(1 + z²/ν),    z = e/s

This is the negative log-likelihood of Student's t, so that an outlier has little pull. β makes the s that costs
least the standard deviation of normal errors, which the 95 % band needs. By `likelihood`, s is what the observer
expected. By `prediction-error`, it is the typical size of the signal's errors, and no trial can change it.

Only lab results show the concentrations, and thousands of online readings would outvote them. So where there are
lab results, the online readings together weigh as much as those do.
"""

from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np
import polars as pl

from softsensor.config.schema import Config
from softsensor.fitting.predictions import READING, Predictions
from softsensor.numerics.kernel import Array
from softsensor.samples import BAND

Method = Literal["prediction-error", "likelihood"]

_NU = 8.0
_Z, _WEIGHTS = np.polynomial.hermite_e.hermegauss(40)
_BETA = np.average((_NU + 1) * _Z**2 / (_NU + _Z**2), weights=_WEIGHTS)  # E[z·∂c/∂z] for a normal z
_SPREAD_CURVATURE = np.average(2 * _NU * (_NU + 1) * _Z**2 / (_NU + _Z**2) ** 2, weights=_WEIGHTS)  # E[∂²c/∂(ln s)²]
_SD_PER_MEDIAN = 1.4826
_LEAST_ONLINE_WEIGHT = 50  # of all together, in lab results
_LEAST_SPREAD = 0.1  # of a signal's noise; the errors of a coarse signal may mostly be nil


class Probe(NamedTuple):
    """The predictions before and after one coordinate was moved by `step`."""

    step: float
    before: Predictions
    after: Predictions


class Slopes(NamedTuple):
    gradients: Array  # of each reading's cost, in order of time: (readings, p)
    curvature: Array  # of their sum, in the Gauss-Newton sense: (p, p)
    variance: Array  # of the summed gradient, if errors are independent: (p, p)


class Criterion:
    """Judges other predictions against `reference`, always on the reference's own readings."""

    def __init__(self, config: Config, method: Method, reference: Predictions) -> None:
        self._reference, self._method = reference, method
        least = {
            name: _LEAST_SPREAD * signal.scatter * (not signal.calibration) or 1e-30
            for name, signal in config.signals.items()
        }
        self._typical = reference.select(
            pl.max_horizontal(
                _SD_PER_MEDIAN * pl.col("error").abs().median().over("signal"), pl.col("signal").replace_strict(least)
            )
        ).to_numpy()[:, 0]
        lab = reference["signal"].is_in([name for name, signal in config.signals.items() if signal.lab]).to_numpy()
        online_weight = max(lab.sum(), _LEAST_ONLINE_WEIGHT) / max((~lab).sum(), 1) if lab.any() else 1.0
        self._weights = np.where(lab, 1.0, min(online_weight, 1.0))
        self._own = self._errors_and_log_spreads(reference)

    def gain(self, trial: Predictions) -> float:
        """How much less the trial costs. A reading that it lost costs no less than before, nor than a miss."""
        before, after = _cost(*self._own), _cost(*self._errors_and_log_spreads(trial))
        log_spread = self._own[1]
        lost = np.maximum(before, _cost(BAND * np.exp(log_spread), log_spread))
        return float(np.sum(self._weights * (before - np.where(np.isnan(after), lost, after))))

    def misfit(self, others: Predictions) -> float:
        """The largest RMS, among the signals, of other readings' errors in units of the reference's."""
        ratios = _rms(others).join(_rms(self._reference), "signal").select(pl.col("error") / pl.col("error_right"))
        return float(np.max(ratios.to_numpy(), initial=0.0))

    def slopes(self, probes: Sequence[tuple[Probe, Probe]]) -> Slopes:
        """From a probe to either side, for each coordinate."""
        d_error, d_log_spread = np.stack([_agreed(*map(self._difference, pair)) for pair in probes], axis=-1)
        error, spread = self._own[0][:, None], np.exp(self._own[1])[:, None]
        z, dz = error / spread, d_error / spread
        trust = (_NU + 1) / (_NU + z**2)
        gradients = trust * z * dz + (_BETA - trust * z**2) * d_log_spread
        roots = np.array([np.sqrt(trust) * dz, np.sqrt(_SPREAD_CURVATURE) * d_log_spread])
        curvature, variance = (np.einsum("n,kni,knj->ij", self._weights**power, roots, roots) for power in (1, 2))
        return Slopes(self._weights[:, None] * gradients, curvature, variance)

    def _difference(self, probe: Probe) -> Array:
        before, after = map(self._errors_and_log_spreads, (probe.before, probe.after))
        return (after - before) / (probe.step or np.nan)

    def _errors_and_log_spreads(self, predictions: Predictions) -> Array:
        """(2, readings), with NaN for a reading that is missing."""
        aligned = self._reference.select(READING).join(predictions, READING, "left", maintain_order="left")
        spread = aligned["sd"].to_numpy() if self._method == "likelihood" else self._typical
        return np.array([aligned["error"].to_numpy(), np.log(np.maximum(spread, 1e-30))])


def _rms(predictions: Predictions) -> pl.DataFrame:
    return predictions.group_by("signal").agg(pl.col("error").pow(2).mean().sqrt())


def _cost(error: Array, log_spread: Array) -> Array:
    z = error / np.exp(log_spread)
    return _BETA * log_spread + (_NU + 1) * np.log(np.hypot(1, z / np.sqrt(_NU)))


def _agreed(a: Array, b: Array) -> Array:
    """One slope from the differences to either side.

    Their harmonic mean is as exact as a central difference where all is smooth. Unlike one, it ignores a jump on
    one side, as when a lab result passes the gate or a rounded flow moves to the next point of its grid.
    """
    a, b = np.where(np.isnan(a), b, a), np.where(np.isnan(b), a, b)
    return np.divide(2 * a * b, a + b, out=np.zeros_like(a), where=a * b > 0)
