"""Finds the values that cost least, by Gauss-Newton steps within a trust region.

scipy's optimisers need one fixed function. Here readings come and go with the values, so each round judges its
trials on the readings of the best values so far.
"""

from collections.abc import Callable, Iterator, Sequence
from itertools import compress
from typing import NamedTuple

import numpy as np
from scipy.optimize import lsq_linear

from softsensor.fitting.criterion import Criterion, Probe, Slopes
from softsensor.fitting.precision import directions
from softsensor.fitting.predictions import Predictions
from softsensor.numerics.kernel import Array

_MOST_ROUNDS = 40
_NEGLIGIBLE_GAIN = 0.05  # as from a move of a third of a standard error
_GAIN_OF_A_STALL = 8.0  # four standard errors short of where the slopes point
_LARGEST_MOVE = 1.5
_PRIOR_SD = 3.0  # a factor of twenty: it only holds back values that the data says little about
_FIRST_PROBE, _PROBE_RANGE, _PROBE_IN_STANDARD_ERRORS = 0.02, (1e-3, 0.2), 3.0


class Round(NamedTuple):
    point: Array  # (p,)
    predictions: Predictions
    slopes: Slopes
    converged: bool


class _Probes(NamedTuple):
    point: Array
    steps: Array
    pairs: list[tuple[Probe, Probe]]  # to either side, for each coordinate

    def serve(self, point: Array, steps: Array) -> bool:
        """Whether new ones would show the same slopes. They are most of a fit's cost."""
        near = np.abs(point - self.point) <= np.minimum(self.steps, _FIRST_PROBE)
        return bool(np.all(near & (steps <= 2 * self.steps)))


class Search:
    """`predict` gives the predictions at each of some points, and `judge` the criterion around one's predictions."""

    def __init__(
        self,
        predict: Callable[[Sequence[Array]], list[Predictions]],
        judge: Callable[[Predictions], Criterion],
        start: Array,
        lower: Array,
        upper: Array,
    ) -> None:
        self._predict, self._judge = predict, judge
        self._start, self._lower, self._upper = start, lower, upper

    def rounds(self, point: Array, predictions: Predictions) -> Iterator[Round]:
        """From a point and its predictions. The last one is the result."""
        radius, steps = _LARGEST_MOVE, np.full(len(point), _FIRST_PROBE)
        probes = self._probes(point, predictions, steps)
        for _ in range(_MOST_ROUNDS):
            criterion = self._judge(predictions)
            slopes = criterion.slopes(probes.pairs)
            better = self._improve(point, radius, criterion, slopes)
            converged = better is None and self._best_move(point, _LARGEST_MOVE, slopes)[1] < _GAIN_OF_A_STALL
            yield Round(point, predictions, slopes, converged)
            if better is None:
                return
            point, predictions, radius = better
            # Far enough to change the predictions by more than their roughness, and no farther.
            steps = np.clip(_PROBE_IN_STANDARD_ERRORS / np.sqrt(slopes.curvature.diagonal() + 1e-30), *_PROBE_RANGE)
            if not probes.serve(point, steps):
                probes = self._probes(point, predictions, steps)

    def _probes(self, point: Array, predictions: Predictions, steps: Array) -> _Probes:
        moves = [sign * move for move in np.diag(steps) for sign in (-1, 1)]
        points = [np.clip(point + move, self._lower, self._upper) for move in moves]
        taken = [float(np.round((moved - point).sum(), 9)) for moved in points]  # nil on a bound
        found = iter(self._predict(list(compress(points, taken))))
        probes = [Probe(step, predictions, next(found) if step else predictions) for step in taken]
        return _Probes(point, steps, list(zip(probes[::2], probes[1::2], strict=True)))

    def _improve(
        self, point: Array, radius: float, criterion: Criterion, slopes: Slopes
    ) -> tuple[Array, Predictions, float] | None:
        """A better point, its predictions and the next radius. None if no move is worth making."""
        while radius > _PROBE_RANGE[0] / 100:
            move, promised = self._best_move(point, radius, slopes)
            # Readings that weigh little gain little, however much they tell.
            weight = (move @ slopes.variance @ move + 1e-9) / (move @ slopes.curvature @ move + 1e-9)
            negligible = _NEGLIGIBLE_GAIN * weight
            if promised < negligible:
                break
            [predictions] = self._predict([point + move])
            gain = criterion.gain(predictions) + self._prior_cost(point) - self._prior_cost(point + move)
            length = np.abs(move).max()
            if gain > negligible / 2:
                return point + move, predictions, min(2 * radius, _LARGEST_MOVE) if gain > promised / 4 else length / 2
            radius = length / 4
        return None

    def _best_move(self, point: Array, radius: float, slopes: Slopes) -> tuple[Array, float]:
        """And the gain that it promises. A move costs ½·|A·move − b|²; only the prior acts where the data is blind."""
        scale, strengths, axes, seen = directions(slopes.curvature)
        roots, axes = np.sqrt(strengths[seen]), axes[:, seen].T
        A = np.vstack([roots[:, None] * axes * scale, np.eye(len(point)) / _PRIOR_SD])
        b = np.concatenate([-axes @ (slopes.gradients.sum(axis=0) / scale) / roots, (self._start - point) / _PRIOR_SD])
        limits = np.maximum(self._lower - point, -radius), np.minimum(self._upper - point, radius)
        move = lsq_linear(A, b, limits, method="bvls").x
        return move, (np.sum(b**2) - np.sum((A @ move - b) ** 2)) / 2

    def _prior_cost(self, point: Array) -> float:
        return np.sum((point - self._start) ** 2) / (2 * _PRIOR_SD**2)
