"""The model run ahead from one estimate with the inputs held, and how it would differ from another estimate nearby.

With v the filter's z and the inputs, each output at each time is  y + J·Δv,  and has the variance
J·P·Jᵀ + (what the drifts add) + (what the noise of the held inputs adds).
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import NamedTuple

import casadi as ca
import numpy as np

from softsensor.models.bounds import BOUND_SLACK, clipped
from softsensor.models.model import per_structure
from softsensor.models.structure import Structure
from softsensor.numerics.flow import Diverged
from softsensor.numerics.kernel import Array, Kernel, Symbolic, flat
from softsensor.observers.base import Frame
from softsensor.observers.kalman.filter import KalmanFilter
from softsensor.observers.kalman.leaps import Leap, leaps

Outputs = Callable[[Symbolic], Symbolic]
"""From the estimates to what is forecast. It must be hashable."""


class Course(NamedTuple):
    """It ends before its last time where the equations have no solution, or would carry a state past its bound."""

    y: Array  # (times reached, outputs)
    J: Array  # (times reached, outputs, v)
    added: Array  # (times reached, outputs), the variance that is not P's
    room: Array  # (guards,): how far each bounded state is from its bound, on either side of the course's end
    J_room: Array  # (guards, v)


class Planner:
    """`spans` are the seconds from each time to the next. The first time is the present."""

    def __init__(self, observer: KalmanFilter, period: float, outputs: Outputs, spans: Sequence[float]) -> None:
        self._observer, self._spans, self._leap = observer, spans, leaps(observer, period)
        self._at = _outputs_and_room(observer.model, outputs)
        self._count = self._at.shape[0] - len(_bounds(observer.model))

    def __call__(self, z: Array, frame: Frame, input_noise: Array) -> Course:
        with np.errstate(all="ignore"):  # a runaway overflows, and the course ends there
            points, taken = self._walk(z, frame)
            return self._traced_back(np.array(points), taken, input_noise)

    def _walk(self, z: Array, frame: Frame) -> tuple[list[Array], list[Leap]]:
        """Up to and with the first point that is past a bound."""
        observer, u = self._observer, frame[: self._observer.inputs]
        points, taken = [self._at(z[: observer.n], u).reshape(self._at.shape)], list[Leap]()
        with suppress(Diverged):
            for seconds in self._spans:
                taken.append(leap := self._leap(z, frame, seconds))
                z = leap.z
                points.append(self._at(z[: observer.n], u).reshape(self._at.shape))
                if min(points[-1][self._count :, 0].tolist(), default=0.0) < 0:
                    break
        return points, taken

    def _traced_back(self, points: Array, taken: list[Leap], input_noise: Array) -> Course:
        """Each row is carried from its own time back to the present, and gathers the drifts on its way."""
        basis, n, moving = self._observer.basis, self._observer.n, self._observer.model.moving
        size, count = len(basis), self._count
        kept = np.zeros(points.shape[:2], bool)
        kept[:, :count] = kept[-2:] = True
        rows, starts = points[kept], np.cumsum(kept.sum(axis=1)).tolist()
        J = np.concatenate((rows[:, 1 : 1 + n], np.zeros((len(rows), size - n)), rows[:, 1 + n :]), axis=1)
        added = np.zeros(len(rows))
        for start, (_, D, fade, W) in reversed([*zip(starts, taken, strict=False)]):
            later = J[start:]
            in_modes, through = later[:, :size].dot(basis), later[:, :moving].dot(D)
            added[start:] += np.vecdot(in_modes.dot(W), in_modes)
            later[:, :moving] = 0
            later[:, moving:size] *= fade
            later += through
        added += J[:, size:] ** 2 @ input_noise**2

        is_output = np.nonzero(kept)[1] < count
        y, by_time = points[:, :count, 0], J[is_output].reshape(len(points), count, -1)
        variance = added[is_output].reshape(y.shape)
        sound = np.isfinite(y + variance + by_time.sum(axis=2)).all(axis=1)
        sound &= (points[:, count:, 0] >= 0).all(axis=1)
        reached = int(np.append(sound, False).argmin())
        guards = ~is_output & np.isfinite(rows[:, 0] + J.sum(axis=1))
        return Course(y[:reached], by_time[:reached], variance[:reached], rows[guards, 0], J[guards])


@per_structure
def _outputs_and_room(s: Structure, outputs: Outputs) -> Kernel:
    """(x, u) → each output and then the room to each bound, beside its slopes against x and the needed inputs."""
    v = ca.vertcat(s.x, s.u[s.needed_inputs, :])
    wanted, room = outputs(s.g), flat(*_bounds(s))
    within = ca.substitute(ca.horzcat(wanted, ca.jacobian(wanted, v)), s.x, clipped(s, s.x))
    return s.of_x_and_u(ca.vertcat(within, ca.horzcat(room, ca.jacobian(room, v))))


def _bounds(s: Structure) -> list[Symbolic]:
    """The room that each moving state has to each of its bounds."""
    room = []
    for j, slot in ((j, slot) for j, slot in enumerate(s.slots) if not slot.disturbance):
        x, slack = s.x[slot.entries], BOUND_SLACK * s.symbols.scale[j]
        room += [ca.mmin(x) - s.symbols.lower[j] + slack] if slot.bounded[0] else []
        room += [s.symbols.upper[j] - ca.mmax(x) + slack] if slot.bounded[1] else []
    return room
