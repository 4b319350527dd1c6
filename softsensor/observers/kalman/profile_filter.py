"""A Kalman filter for large models, above all tubes.

The mean is kept in every cell. The covariance is kept only for the first few polynomial modes of each profile,
since errors along a tube are smooth: an error is B·e, and P is the covariance of e. The constants w (the
disturbances, then whatever a subclass adds) follow the modes.

    x ← flow of f(x, w, u) over dt,    P ← Φ·(P + Q/2)·Φᵀ + Q/2,    Φ = [[B⁺·exp(A·dt)·B, B⁺·Γ·∂f/∂w], [0, I]]
"""

import math
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dpotrf, dtrtri

from softsensor.models.bounds import bound_concern
from softsensor.models.model import Field, Model
from softsensor.numerics.flow import Diverged
from softsensor.numerics.kernel import Array
from softsensor.observers.base import Frame, Readout, State
from softsensor.observers.kalman.filter import KalmanFilter, Prediction, strains
from softsensor.observers.kalman.modes import Extend, Linearisation, Modes, unextended
from softsensor.observers.kalman.update import update

_NONE = np.zeros(0)


class Extension(NamedTuple):
    """Constants that join the state, starting at zero. `extend(structure, choice)` puts them into the equations."""

    extend: Extend = unextended
    choice: Hashable = None
    sd: Array = _NONE
    fading: Array = _NONE  # 1/s, back towards zero
    tuning: Array = _NONE


class Correction(NamedTuple):
    """One update, for those who follow how an error in the data would have passed through it."""

    measurements: list[int]
    z: Array  # before it
    K: Array  # (k, measurements), for whitened innovations
    W: Array  # from those to the surprises


class Trail(NamedTuple):
    """What one step did."""

    gamma: Array  # Γ (moving, moving)
    predicted: Array  # z
    fade: Array
    corrections: list[Correction]


class ProfileFilter(KalmanFilter):
    """`lab_only` names disturbances that only lab results may correct.

    The online measurements get the gain that they would have if those were known, while P goes on counting what
    their error does.
    """

    def __init__(self, model: Model, extension: Extension | None = None, lab_only: Sequence[Field] = ()) -> None:
        self.extension = extension = extension or Extension()
        self.modes = modes = model.once(Modes, extension.extend, extension.choice)
        sd, drift = (modes.weights @ [(field.sd, field.drift) for field in model.fields]).T
        super().__init__(model, modes.basis, np.append(sd, extension.sd), np.pad(drift, (0, modes.extra)))
        self.layout, self._moving = modes.layout, model.moving
        held = [modes.profile_modes + field.start - model.moving for field in lab_only]
        self._online, self._lab = (
            (model.online, np.eye(len(model.online)), held),
            (model.lab, np.eye(len(model.lab)), held[:0]),
        )

        numbers = np.concatenate([model.numbers, extension.tuning, extension.fading])
        self._linearise, self._lab_rows = modes.linearise.given(numbers), modes.lab_rows.given(numbers)
        self._finish, self._transition = modes.finish.given(model.numbers), modes.transition.given(model.numbers)
        self._estimates, self._readings = modes.estimates.given(model.numbers), modes.readings.given(model.numbers)

    def step(self, state: State, frame: Frame, dt: float) -> State:
        return self.traced_step(state, frame, dt)[0]

    def prediction(self, z: Array, frame: Frame, dt: float) -> Prediction:
        z, phi, _, linearised = self._moved(z, frame, dt)
        z[self.n :] *= linearised.fade
        return Prediction(z, phi, linearised.half_Q)

    def _moved(self, z: Array, frame: Frame, dt: float) -> tuple[Array, Array, Array, Linearisation]:
        """z after dt but before any fading, Φ, Γ, and the model there."""
        k, profile_modes, w = self.modes.k, self.modes.profile_modes, z[self._moving :]
        x, (phi, spread, gamma) = self._transition(z[: self._moving], np.concatenate((w, frame[: self.inputs])), dt)
        z, phi = np.concatenate((x, w)), phi.copy()
        linearised = self.modes.linearisation.split(self._linearise(z, frame, dt))
        phi[:profile_modes, profile_modes:] = spread.dot(linearised.slope)
        phi.ravel()[(k - self.modes.extra) * (k + 1) :: k + 1] = linearised.fade
        return z, phi, gamma, linearised

    def traced_step(self, state: State, frame: Frame, dt: float) -> tuple[State, Trail]:
        z, _, bias, misfit, _, _, P = self.layout.split(state)
        z, phi, gamma, (online, lab, half_Q, fade, rows, _) = self._moved(z, frame, dt)
        k, P = self.modes.k, P.copy()
        P.ravel()[:: k + 1] += half_Q
        P = phi.dot(P).dot(phi.T)
        P.ravel()[:: k + 1] += half_Q

        trail, surprise, vagueness = Trail(gamma, z, fade, []), np.zeros(len(bias)), 0.0
        for (measurements, noise, as_known), present in ((self._online, online), (self._lab, lab)):
            if not present:
                continue
            if measurements is self._lab[0]:
                rows = self._lab_rows(z, frame).reshape(-1, k + 1)
            H, innovation = rows[:, :-1], rows[:, -1]
            K, P, W = update(P, H, noise, _whiten, _given(P, as_known))
            trail.corrections.append(Correction(measurements, z, K, W))
            z, surprise[measurements] = z + self.basis.dot(K.dot(innovation)), W.dot(innovation)
            vagueness -= sum(map(math.log, W.diagonal().tolist()))
        head = self._finish(z, fade, frame[self.inputs :], surprise, bias, misfit)
        after = self.layout.join((head, surprise, vagueness, (P + P.T) * 0.5))
        if not math.isfinite(after.dot(after)):
            raise Diverged
        return after, trail

    def read(self, state: State, frame: Frame) -> Readout:
        parts = self.layout.split(state)
        values, variance = self._estimates(parts.z[: self.n], frame[: self.inputs], parts.P)
        concerns, strain = bound_concern(self.model, int(parts.pressed)), max(strains(parts).tolist(), default=0.0)
        return Readout(values.tolist(), np.sqrt(np.abs(variance)).tolist(), concerns, strain)

    def predict(self, state: State, frame: Frame) -> tuple[Array, Array]:
        return self._readings(self.mean(state), frame[: self.inputs], self.layout.split(state).P)


def _given(P: Array, known: Sequence[int]) -> Array:
    """The covariance if these entries were known."""
    for i in known:
        P = P - P[:, i : i + 1].dot(P[i : i + 1] / (P.item(i, i) or 1.0))
    return P


def _whiten(S: Array) -> Array:
    """L⁻¹, where S = L·Lᵀ."""
    L, failed = dpotrf(S, lower=True)
    if failed:
        raise Diverged
    return dtrtri(L, lower=True)[0]
