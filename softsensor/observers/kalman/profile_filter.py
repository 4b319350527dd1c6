"""A Kalman filter for large models, above all tubes.

The mean is kept in every cell. The covariance is kept only for the first few polynomial modes of each profile,
since errors along a tube are smooth: an error is B·e, and P is the covariance of e. The constants w (the
disturbances, then whatever a subclass adds) follow the modes.

    x ← flow of f(x, w, u) over dt,    P ← Φ·(P + Q/2)·Φᵀ + Q/2,    Φ = [[B⁺·exp(A·dt)·B, B⁺·Γ·∂f/∂w], [0, I]]
"""

import math
from collections.abc import Hashable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from softsensor.models.model import Field, Model
from softsensor.numerics.flow import Diverged
from softsensor.numerics.kernel import Array, Kernel
from softsensor.observers.base import Frame, State
from softsensor.observers.kalman.correction import Corrected, Correction
from softsensor.observers.kalman.filter import KalmanFilter, Prediction
from softsensor.observers.kalman.modes import Extend, Modes, unextended

_NONE = np.zeros(0)
_Group = tuple[Correction, Kernel]


class Extension(NamedTuple):
    """Constants that join the state, starting at zero. `extend(structure, choice)` puts them into the equations."""

    extend: Extend = unextended
    choice: Hashable = None
    sd: Array = _NONE
    fading: Array = _NONE  # 1/s, back towards zero
    tuning: Array = _NONE


class Trail:
    """What one step did, for those who follow how an error in the data would have passed through it."""

    gamma: Array  # Γ (moving, moving)
    predicted: Array  # z

    def __init__(self) -> None:
        self.corrections: list[tuple[list[int], Corrected]] = []
        """Each with its measurements."""


class ProfileFilter(KalmanFilter):
    """`lab_only` names disturbances that only lab results may correct.

    The online measurements get the gain that they would have if those were known, while P goes on counting what
    their error does.
    """

    def __init__(self, model: Model, extension: Extension | None = None, lab_only: Sequence[Field] = ()) -> None:
        self.extension = extension = extension or Extension()
        self.modes = modes = model.once(Modes, extension.extend, extension.choice)
        sd, drift = (modes.weights @ [(field.sd, field.drift) for field in model.fields]).T
        super().__init__(model, modes, np.append(sd, extension.sd), np.pad(drift, (0, modes.extra)))
        self._moving, self._size, self._k = model.moving, len(modes.basis), modes.k
        self._numbers = np.concatenate([model.numbers, extension.tuning, extension.fading])
        self._linearise, self._transition = modes.linearise.given(self._numbers), modes.transition.given(model.numbers)
        self._online = self._group(model.online, [modes.profile_modes + one.start - model.moving for one in lab_only])
        self._evidence = slice(self.layout.place("bias").start, self.layout.place("misfit").stop)
        self._P, self._lab_columns = self.layout.place("P"), [self.inputs + i for i in model.lab]

    def _group(self, measurements: list[int], as_known: list[int]) -> _Group:
        correction = self.model.once(Correction, self.modes, tuple(measurements), tuple(as_known))
        return correction, correction.kernel.given(self._numbers)

    @cached_property
    def _lab(self) -> _Group:
        return self._group(self.model.lab, [])

    def prediction(self, z: Array, frame: Frame, dt: float) -> Prediction:
        z, phi, half_Q, _ = self._moved(z, frame[: self.inputs], dt)
        z[self.n :] *= np.exp(-self.extension.fading * dt)
        return Prediction(z, phi, half_Q)

    def _moved(self, z: Array, u: Array, dt: float) -> tuple[Array, Array, Array, Array]:
        """z after dt but before any fading, Φ, the diagonal of Q/2, and Γ."""
        k, w = self._k, z[self._moving :]
        x, (phi, spread, gamma) = self._transition(z[: self._moving], np.concatenate((w, u)), dt)
        z, phi = np.concatenate((x, w)), phi.copy()
        linearised = self._linearise(z, u, dt)
        phi[:, k - len(w) :] = spread.dot(linearised[k:].reshape(len(z), -1))
        return z, phi, linearised[:k], gamma

    def step(self, state: State, frame: Frame, dt: float, trail: Trail | None = None) -> State:
        """A `trail` is filled with what the step did."""
        z, phi, half_Q, gamma = self._moved(state[: self._size], frame[: self.inputs], dt)
        k, P = self._k, state[self._P].copy()
        P[:: k + 1] += half_Q
        P = phi.dot(P.reshape(k, k)).dot(phi.T).ravel()
        P[:: k + 1] += half_Q
        if trail:
            trail.gamma, trail.predicted = gamma, z

        groups: tuple[_Group, ...] = (self._online,)
        so_far: Array | float = 0.0
        for i in self._lab_columns:
            if math.isfinite(frame.item(i)):
                groups = self._online, self._lab
        for group, kernel in groups:
            result = kernel(z, P, frame, dt, state[self._evidence], so_far)
            head, z, so_far = group.outcome(result)
            P = group.covariance(result, P.reshape(k, k)).ravel()
            if trail:
                trail.corrections.append((group.measurements, group.layout.split(result)))
        after = np.concatenate((head, P))
        if not math.isfinite(after.dot(after)):
            raise Diverged
        return after
