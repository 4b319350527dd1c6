"""The extended Kalman filter, for a model of few states with known kinetics.

    predict   x ← flow of f over dt,   P ← Φ·(P + Q/2)·Φᵀ + Q/2,   Φ = ∂x⁺/∂x,   Q = drift²·dt
    correct   one measurement at a time, in Joseph's form, which keeps P positive definite

The whole step is one CasADi function. Only when its integration error is too large is the prediction
redone with smaller or stiff steps.
"""

import math
from functools import cached_property

import casadi as ca
import numpy as np

from softsensor.config.schema import Config
from softsensor.models.bounds import clipped, pressed_field
from softsensor.models.model import Model, per_structure
from softsensor.models.structure import Structure
from softsensor.numerics.flow import TOLERANCE, Diverged, Flow, dormand_prince
from softsensor.numerics.kernel import Array, Kernel, Symbolic, flat, is_finite
from softsensor.observers.base import Frame, Observer, State, require_kinetics
from softsensor.observers.kalman.filter import KalmanFilter, Parts, Prediction, frame_symbols, layout, running_means
from softsensor.observers.kalman.update import is_curved, turn, turned, update, whitened

_LARGEST_SYMBOLIC = 16
_STABLE_STEP = 2.5  # dt over the fastest time constant
_MOST_CURVATURE = 4.0  # of an innovation's variance, so that a reading always counts
_SHARE_OF_DRIFT = 0.5  # an integration error below this share of a step's drift is lost in it


def build(model: Model, config: Config) -> Observer:
    require_kinetics(model)
    if model.n <= _LARGEST_SYMBOLIC:
        return Ekf(model)
    from softsensor.observers.kalman.profile_filter import ProfileFilter

    return ProfileFilter(model)


class Ekf(KalmanFilter):
    def __init__(self, model: Model) -> None:
        super().__init__(model, model.once(_Symbols), model.sd, model.drift)
        self._step = _step(model)

    def step(self, state: State, frame: Frame, dt: float) -> State:
        result = self._step(state, frame, dt)
        if result.item(-1) <= 1:
            return result[:-1]
        moved = self._flow(np.append(self.mean(state), np.eye(self.n)), frame[: self.inputs], dt)
        result = self._finish(state, frame, dt, moved)
        if not math.isfinite(result.sum()):
            raise Diverged
        return result

    def prediction(self, z: Array, frame: Frame, dt: float) -> Prediction:
        n, u = self.n, frame[: self.inputs]
        moved = self._moved(z, u, dt)
        moved = moved[:-1] if moved[-1] <= 1 else self._flow(np.append(z, np.eye(n)), u, dt)
        return Prediction(moved[:n], moved[n:].reshape(n, n), self._drift**2 * (dt / 2))

    @cached_property
    def _moved(self) -> Kernel:
        return _moved(self.model)

    @cached_property
    def _flow(self) -> Flow:
        return _flow(self.model)

    @cached_property
    def _finish(self) -> Kernel:
        return _finish(self.model)


class _Symbols:
    """The arguments of the kernels, and the expressions that they share."""

    def __init__(self, s: Structure) -> None:
        self._s, self.layout, self.basis = s, layout(s, s.n, s.n), np.eye(s.n)
        self.state, parts = self.layout.symbols()
        self.before = parts._replace(P=_symmetric(parts.P))
        (self.frame, self.y), self.dt, self.drift = frame_symbols(s), ca.SX.sym("dt"), s.along_x(s.symbols.drift)

    def moved(self) -> tuple[Symbolic, Symbolic, Symbolic]:
        """x after dt, its sensitivity Φ, and an error that is at most 1 if those can be used."""
        s, unexplained = self._s, self.drift * ca.sqrt(self.dt)
        after, error = dormand_prince(s.f, s.x, self.dt, s.small + _SHARE_OF_DRIFT * unexplained / TOLERANCE)
        # In a steady state the error of x is nil, yet a step too long for a fast mode would blow up Φ.
        error += ca.mmax(-ca.diag(ca.jacobian(s.f, s.x)) * self.dt) > _STABLE_STEP
        return after, ca.jacobian(after, s.x), error

    def filtered(self, x: Symbolic, phi: Symbolic) -> Symbolic:
        """The next state, from the predicted x and its sensitivity Φ."""
        s, half_Q = self._s, ca.diag(self.drift**2) * self.dt / 2
        P = _symmetric(phi @ (self.before.P + half_Q) @ phi.T + half_Q)
        innovation, H, weight = whitened(s, x, self.y)
        correction, surprise, vagueness, curved = (
            ca.SX(s.n, 1),
            ca.SX(len(s.sensors), 1),
            ca.SX(0),
            dict[int, Symbolic](),
        )
        for i in (*s.online, *s.lab):
            widening = _widening(s, i, x, weight[i], H[i, :], P) if is_curved(s, i) else 1
            left = (innovation[i] - H[i, :] @ correction) / widening
            K, P, W = update(P, H[i, :] / widening, 1, lambda S: 1 / ca.sqrt(S))
            correction, P, surprise[i] = correction + K * left, _symmetric(P), W * left
            vagueness -= ca.log(W / widening)
            curved |= {i: K} if is_curved(s, i) else {}
        corrected = x + correction
        for i, K in curved.items():
            P = _symmetric(turned(P, K, turn(s, i, x, corrected, ca.DM.eye(s.n), K)))
        evidence = running_means(s, self.before.bias, self.before.misfit, surprise, is_finite(self.y))
        bounded, pressed = _within_bounds(s, corrected, P), pressed_field(s, corrected)
        return flat(*Parts(bounded, pressed, *evidence, surprise, vagueness, P))


@per_structure
def _step(s: Structure) -> Kernel:
    """(state, frame, dt) → the next state, and an error that is at most 1 if that can be used."""
    at = s.once(_Symbols)
    after, phi, error = ca.substitute([*at.moved()], [s.x], [at.before.z])
    corrected = at.filtered(after, phi)
    return Kernel([at.state, at.frame, at.dt, s.p], corrected, error + _nan_unless_finite(corrected))


@per_structure
def _moved(s: Structure) -> Kernel:
    """(x, u, dt) → what `_Symbols.moved` gives."""
    at = s.once(_Symbols)
    after, phi, error = at.moved()
    return Kernel([s.x, s.u, at.dt, s.p], after, phi, error + _nan_unless_finite(flat(after, phi)))


@per_structure
def _flow(s: Structure) -> Flow:
    """Integrates x together with Φ, by dΦ/dt = ∂f/∂x·Φ."""
    phi, scale = ca.SX.sym("phi", s.n, s.n), s.along_x(s.symbols.scale)
    # Φ has its own check, since it can be stiff while x rests in a steady state.
    floor = flat(s.small, 1e3 * scale @ (1 / scale).T)
    return Flow(flat(s.f, ca.jacobian(s.f, s.x) @ phi), flat(s.x, phi), s.u, floor, s.p)


@per_structure
def _finish(s: Structure) -> Kernel:
    """The rest of the step, after `_flow`."""
    at, x, phi = s.once(_Symbols), ca.SX.sym("x", s.n), ca.SX.sym("phi", s.n, s.n)
    return Kernel([at.state, at.frame, at.dt, flat(x, phi), s.p], at.filtered(x, phi))


def _widening(s: Structure, sensor: int, x: Symbolic, weight: Symbolic, H: Symbolic, P: Symbolic) -> Symbolic:
    """The factor on a curved reading's noise. While x is vague, its curvature adds ½·tr(h″·P·h″·P) to its variance."""
    curved = ca.substitute(ca.hessian(s.h[sensor], s.x)[0], s.x, x) @ (weight * P)
    variance = ca.trace(curved @ curved) / 2
    return ca.sqrt(1 + ca.fmin(ca.if_else(is_finite(variance), variance, 0), _MOST_CURVATURE * (H @ P @ H.T + 1)))


def _within_bounds(s: Structure, x: Symbolic, P: Symbolic) -> Symbolic:
    """A state that is moved back to its bound takes along those that are correlated with it.

    Moved alone, it would break a combination that the readings have fixed, and the next correction would be wild.
    """
    for i in (i for slot in s.slots if any(slot.bounded) for i in range(s.n)[slot.entries]):
        x = x + P[:, i] * ca.if_else(P[i, i] > 0, (clipped(s, x)[i] - x[i]) / P[i, i], 0)
    return clipped(s, x)


def _symmetric(matrix: Symbolic) -> Symbolic:
    """Mirrors the lower triangle, which also spares computing the upper one."""
    return ca.tril2symm(ca.tril(matrix))


def _nan_unless_finite(values: Symbolic) -> Symbolic:
    return ca.if_else(is_finite(ca.sum1(values)), 0, math.nan)
