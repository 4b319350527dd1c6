"""How well the instruments have agreed with the estimate lately.

Each instrument has a strain. A little calls for a diagnosis, and above `SUSPECT` it widens the band. Above 1 the
disagreement has lasted too long for chance, and the estimate is uncertain.
"""

import math
from collections.abc import Sequence
from statistics import NormalDist
from typing import NamedTuple

import casadi as ca
import numpy as np

from softsensor.models.model import per_structure
from softsensor.models.structure import Output, Structure
from softsensor.numerics.kernel import Array, Kernel, is_finite
from softsensor.observers.base import Frame, Observer, State

GATE = 5.0
"""A result this many standard deviations from the estimate is an outlier."""
SUSPECT = 0.5
WORTH_A_LOOK, WORTH_A_LOOK_IN_THE_LAB = 0.1, 0.35
"""The strains that call for a diagnosis. The lab's rests on fewer readings, and so varies more by chance."""

_ALIKE, _WIDEST = 3.0, 10.0
_RESIDUAL_MEMORY = 16
_FEWEST_RESIDUALS = 3
_LAB_MEMORY = 0.25
_BIAS_LIMIT, _MISFIT_LIMIT = 1.25, 4.5  # with a true band, each is passed under a thousandth of the time

_ONLINE_MEMORY, _FEWEST_READINGS = 0.05, 5
_TOLERATED_NOISE, _TOLERATED_SPREAD = 3.0, 0.02


def unlikely_beyond(signals: int) -> float:
    """The surprise that one sample in a thousand passes by chance, in any of so many signals."""
    return NormalDist().inv_cdf(1 - 0.0005 / max(signals, 1))


def widening(strain: float) -> float:
    """The factor on the band. From a strain of 1 on, it is about the surprises' own root mean square."""
    return max(1.0, min(strain, math.sqrt(strain), _WIDEST) / SUSPECT)


class Residuals(NamedTuple):
    """Of one lab signal. A surprise is a residual in its own sd."""

    results: int = 0
    mean_square: float = 0.0
    outlier: float = 0.0  # the last result's residual, if it failed the gate
    overruled: bool = False  # whether that result was used all the same
    mean: float = 0.0
    bias: float = 0.0  # the running mean of the surprises
    misfit: float = 0.0  # and of their squares
    impossible: bool = False  # whether the balances rule the last results out
    unlikely: bool = False  # whether the last result was used, though chance hardly explains it
    alarmed: bool = False  # whether the strain has passed 1, and has called for a look ever since

    @property
    def sd(self) -> float:
        """NaN until there are enough. Widened a little while they are few, as Student's t is."""
        if self.results < _FEWEST_RESIDUALS:
            return math.nan
        return math.sqrt(self.mean_square * (1 + 2 / self.results))

    @property
    def scatter(self) -> float:
        """`sd` without the share of a lasting error."""
        return math.sqrt(max(self.sd**2 - self.mean**2, 0.0)) if self.results >= _FEWEST_RESIDUALS else 0.0

    @property
    def strain(self) -> float:
        return max((self.bias / _BIAS_LIMIT) ** 2, self.misfit / _MISFIT_LIMIT)

    @property
    def disagrees(self) -> bool:
        return self.overruled or self.alarmed or self.strain > 1

    @property
    def accepts_last(self) -> bool:
        return not self.outlier or self.overruled

    def is_seconded_by(self, residual: float) -> bool:
        return bool(self.outlier) and 1 / _ALIKE < residual / self.outlier < _ALIKE

    def after_outlier(self, residual: float, *, possible: bool) -> "Residuals":
        """It is used only if the one before it was off in the same way. One alone leaves no lasting doubt."""
        seconded = self.is_seconded_by(residual)
        counted = self._counting(math.copysign(GATE, residual)) if self.outlier else self
        return counted._replace(
            outlier=residual, overruled=seconded and possible, impossible=not possible, unlikely=False
        )

    def after(self, residual: float, sd: float, *, settled: bool) -> "Residuals":
        """A result that passed the gate. `sd` is what was expected of its residual."""
        counted = self._counting(max(-GATE, min(residual / sd, GATE)) if sd else 0.0)
        counted = counted._replace(outlier=0.0, overruled=False, impossible=False)
        if not settled:
            return counted
        results = min(self.results + 1, _RESIDUAL_MEMORY)
        return counted._replace(
            results=results,
            mean=self.mean + (residual - self.mean) / results,
            mean_square=self.mean_square + (residual**2 - self.mean_square) / results,
        )

    def concern(self, name: str) -> str:
        if self.impossible:
            return f"{name} results are impossible by the balances, and are not used"
        if self.disagrees:
            return f"{name} results disagree with the model"
        far = self.outlier or self.unlikely
        return f"the last {name} result is far from the estimate, and the next will decide" if far else ""

    def _counting(self, surprise: float) -> "Residuals":
        counted = self._replace(
            bias=self.bias + _LAB_MEMORY * (surprise - self.bias),
            misfit=self.misfit + _LAB_MEMORY * (surprise**2 - self.misfit),
        )
        # A filter is drawn to a lab that has shifted, so half an agreement is not enough to clear it.
        return counted._replace(alarmed=counted.strain > (WORTH_A_LOOK_IN_THE_LAB if self.alarmed else 1))


def lab_evidence(residuals: Sequence[Residuals], sensors: Sequence[Output]) -> tuple[float, float, tuple[str, ...]]:
    """The largest strain, that as a multiple of what calls for a diagnosis, and the reasons to doubt the estimate."""
    strain = max((one.strain for one in residuals), default=0.0)
    concerns = (one.concern(sensor.name) for one, sensor in zip(residuals, sensors, strict=True))
    return strain, strain / WORTH_A_LOOK_IN_THE_LAB, tuple(filter(None, concerns))


class Watch:
    """Checks the online readings against an observer that has no covariance, and so cannot say what it expects.

    What it keeps is (4, sensors): the number of readings, their mean residual, its mean square, and the strain.
    """

    def __init__(self, observer: Observer) -> None:
        model, self._observer = observer.model, observer
        self._sensors = [i for i in model.online if i not in observer.meets]
        self._after = _watched(model, tuple(self._sensors))
        self.empty: Array = np.zeros(4 * len(self._sensors))

    def __bool__(self) -> bool:
        return bool(self._sensors)

    def after(self, kept: Array, state: State, frame: Frame) -> Array:
        return self._after(kept, self._observer.mean(state), frame)

    def strains(self, kept: Array) -> Array:
        """Per measurement."""
        strains = np.zeros(len(self._observer.model.sensors))
        strains[self._sensors] = kept.reshape(4, -1)[-1]
        return strains


@per_structure
def _watched(s: Structure, sensors: tuple[int, ...]) -> Kernel:
    """(kept, x, frame) → kept. A mean residual is tolerated within the noise, and within its own scatter."""
    rows, y = [*sensors], ca.SX.sym("y", len(s.sensors))
    kept = ca.SX.sym("kept", 4 * len(rows))
    count, mean, square, _ = (kept[k * len(rows) : (k + 1) * len(rows), :] for k in range(4))
    h, residual = s.h[rows, :], (y - s.h)[rows, :]
    present = is_finite(residual)
    count = ca.fmin(count + present, 1 / _ONLINE_MEMORY)
    mean = ca.if_else(present, mean + (residual - mean) / count, mean)
    square = ca.if_else(present, square + (residual**2 - square) / count, square)
    noise = s.noise_at(s.h)[rows, :]
    spread = ca.sum2((ca.jacobian(h, s.x) @ ca.diag(s.along_x(s.symbols.sd))) ** 2)
    tolerated = (_TOLERATED_NOISE * noise) ** 2 + _TOLERATED_SPREAD**2 * spread + ca.fmax(square - mean**2, 0)
    strain = ca.if_else(ca.logic_and(count >= _FEWEST_READINGS, tolerated > 0), mean**2 / tolerated, 0)
    return Kernel([kept, s.x, ca.vertcat(s.u, y), s.p], count, mean, square, ca.if_else(is_finite(strain), strain, 0))
