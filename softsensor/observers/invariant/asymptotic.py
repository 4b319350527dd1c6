"""The asymptotic observer: no kinetics, as many measurements as independent reactions.

With dx/dt = f₀ + K·r, the invariants ζ = N·x (N·K = 0) obey balances without r. The observer integrates those
and takes the rest from the measurements. It does both at once: it steps the model, then changes the step's r
until the measurements are met. Whatever r is, ζ is advanced correctly, so its error washes out with the flow.
"""

import math
from typing import NamedTuple

import casadi as ca
import numpy as np

from softsensor.config.schema import Config
from softsensor.models.model import Model, per_structure
from softsensor.models.observability.ranks import at_typical_point, rank, rate_effects, rate_measurements
from softsensor.models.structure import Structure
from softsensor.numerics.flow import Diverged
from softsensor.numerics.kernel import Array, Kernel
from softsensor.numerics.layout import Layout
from softsensor.numerics.transition import Transition
from softsensor.observers.base import Frame, Observer, State, Unsuitable
from softsensor.observers.invariant.sensor_profiles import SensorProfiles

_NEWTON_STEPS = 3
_RATE_MEMORY = 0.3
WORST_NOISE_GAIN = 0.25  # of a state's size
_MOST_FORCED = 0.02  # the same
_MOVING_PROFILE = "the profile has changed faster than the sensors along the tube can follow"


def build(model: Model, config: Config) -> Observer:
    return Asymptotic(model)


class Parts(NamedTuple):
    x: Array  # (n,)
    rates: Array  # the recent ones, which only carry the estimate while a measurement is missing
    readings: Array  # the last of each measurement in `used`
    waited: Array  # steps since each
    noise_gain: float  # between sensors along a tube: what is left in it of the largest move that they forced


class Asymptotic(Observer):
    uses_kinetics = False

    def __init__(self, model: Model) -> None:
        super().__init__(model)
        if not model.reactions:
            raise Unsuitable("the model has no reaction to eliminate. Use ekf, or declare `unknown_rates`.")
        self._K = rate_effects(model)
        K = at_typical_point(model, self._K)
        self._moving, self._rates, needed = model.moving, K.shape[1], rank(K.T)
        self.used = rate_measurements(model)
        self._profiles: SensorProfiles | None = None
        if len(self.used) == needed:
            self._fitted = _fitted(model, tuple(self.used), ())
        elif model.tube:
            self._profiles = SensorProfiles(model, model.tube, K, needed)
            self.used, self._fitted = self._profiles.used, _fitted(model, (), self._profiles.entries)
        else:
            raise Unsuitable(
                f"it needs one independent online measurement per reaction: {needed}, but there "
                f"{'is' if len(self.used) == 1 else 'are'} {len(self.used)}. Measure the temperature or "
                "another species online, give a rate law, or use rate-filter."
            )
        self._transition = _transition(model)
        self._newton_steps = 1 if self._profiles or model.once(_are_linear, tuple(self.used)) else _NEWTON_STEPS
        used = (len(self.used),)
        self.layout = Layout(Parts, x=(self.n,), rates=(self._rates,), readings=used, waited=used, noise_gain=())

    @property
    def interpolates(self) -> bool:
        """Whether the cells between the sensors of a tube get interpolated readings."""
        return self._profiles is not None

    @property
    def corrects_with(self) -> list[int]:
        return self.used

    @property
    def meets(self) -> list[int]:
        return self.used

    def start(self, x: Array, frame: Frame) -> State:
        return self.layout.filled(x=x, readings=self.h(x, frame[: self.inputs])[self.used])

    def step(self, state: State, frame: Frame, dt: float) -> State:
        x, rates, readings, waited, noise_gain = self.layout.split(state)
        u, y = frame[: self.inputs], frame[self.inputs :][self.used]
        present = np.isfinite(y)
        readings, constants = np.where(present, y, readings), x[self._moving :]

        moved, gamma = self._transition(x[: self._moving], np.concatenate([constants, rates, u]), dt)
        x = np.concatenate([moved, constants])
        K = self._K(x, u).reshape(self.n, -1)[: self._moving]
        effect = gamma @ K if dt else K
        if self._profiles:
            x, change, _ = self._fit(x, u, effect, self._profiles(readings, x, u))
            left = noise_gain * math.exp(-self._profiles.washout(x, u) * dt)
            noise_gain = max(left, self._forced(x, effect @ change)) if dt else 0.0
        elif present.any():
            x, change, gain = self._fit(x, u, effect, y)
            noise = [self.model.measurements[i].sd(v) for i, v in zip(self.used, readings, strict=True)]
            size = np.maximum(np.abs(x.clip(self.model.lower, self.model.upper)), self.model.scale)[: self._moving]
            noise_gain = np.max(np.abs(effect @ gain) @ np.array(noise)[present] / size)
        else:
            change = np.zeros(self._rates)
        if dt:
            # After a gap the change makes up for every step that was missed.
            rates = rates + _RATE_MEMORY * change / (1 + waited[present].max(initial=0))
        after = self.layout.join(Parts(x, rates, readings, np.where(present, 0, waited + 1), noise_gain))
        if not math.isfinite(after.sum()):
            raise Diverged
        return after

    def concerns(self, state: State, frame: Frame) -> tuple[str, ...]:
        noise_gain = self.layout.split(state).noise_gain
        if self._profiles:
            return (_MOVING_PROFILE,) * bool(noise_gain > _MOST_FORCED)
        if noise_gain <= WORST_NOISE_GAIN:
            return ()
        what = "tell the reactions apart" if self._rates > self.model.cells else "show the rate of the reaction"
        return (f"poor observability: here the measurements hardly {what}",)

    def _forced(self, x: Array, move: Array) -> float:
        """The largest mean share by which one fit moved a profile. A large one is the interpolation's doing."""
        shares = np.abs(move) / np.maximum(np.abs(x), self.model.scale)[: self._moving]
        profiles = (field for field in self.model.fields if field.role == "state" and not field.disturbance)
        return max(shares[field.entries].mean() for field in profiles)

    def _fit(self, x: Array, u: Array, effect: Array, targets: Array) -> tuple[Array, Array, Array]:
        """Move x by effect·Δr until the finite `targets` are met. Returns x, Δr and ∂Δr/∂targets."""
        rows, change = np.isfinite(targets), np.zeros(self._rates)
        for _ in range(self._newton_steps):
            linearised = self._fitted(x, u).reshape(len(targets), -1)[rows]
            gain = _least_change(linearised[:, 1:] @ effect)
            more = gain @ (targets[rows] - linearised[:, 0])
            x, change = np.concatenate([x[: self._moving] + effect @ more, x[self._moving :]]), change + more
        return x, change, gain


@per_structure
def _transition(s: Structure) -> Transition[Array]:
    """Of the moving states, with (the disturbances, r, u) held. It derives Γ."""
    (f0, K), x = s.without_kinetics(), s.x[: s.moving]
    r = ca.SX.sym("r", K.size2())
    held = ca.vertcat(s.x[s.moving :, :], r, s.u)
    return Transition((f0 + K @ r)[: s.moving], x, held, s.small[: s.moving], s.p, lambda phi, gamma: gamma)


@per_structure
def _fitted(s: Structure, measurements: tuple[int, ...], entries: tuple[int, ...]) -> Kernel:
    """(x, u) → these measurements and entries of x, each beside its slope against the moving states."""
    fitted = ca.vertcat(*(s.h[i] for i in measurements), *(s.x[i] for i in entries))
    return s.of_x_and_u(ca.horzcat(fitted, ca.jacobian(fitted, s.x[: s.moving])))


def _are_linear(s: Structure, measurements: tuple[int, ...]) -> bool:
    return ca.is_linear(s.h[[*measurements], :], s.x[: s.moving])


def _least_change(response: Array) -> Array:
    """The right inverse of `response` (rows, rates), made safe for rows that vanish or repeat."""
    norms = np.linalg.norm(response, axis=1, keepdims=True) + 1e-300
    balanced = response / norms
    if not np.isfinite(balanced).all():
        raise Diverged
    gram = balanced @ balanced.T + 1e-13 * np.eye(len(balanced))
    return (np.linalg.solve(gram, balanced) / norms).T
