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
from softsensor.models.bounds import bound_concern, clipped, pressed_field
from softsensor.models.model import Model, per_structure
from softsensor.models.structure import Structure
from softsensor.numerics.flow import TOLERANCE, Diverged, Flow, dormand_prince
from softsensor.numerics.kernel import Array, Kernel, Symbolic, flat, is_finite
from softsensor.observers.base import Frame, Observer, Readout, State, require_kinetics
from softsensor.observers.kalman.filter import KalmanFilter, Parts, Prediction, layout, running_means, strains
from softsensor.observers.kalman.update import update, whitened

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
        super().__init__(model, np.eye(model.n), model.sd, model.drift)
        self.layout = model.once(_Symbols).layout
        self._step, self._read = _step(model), _read(model)
        self._estimates = len(model.estimates)

    def step(self, state: State, frame: Frame, dt: float) -> State:
        result = self._step(state, frame, dt)
        if result[-1] <= 1:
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

    def read(self, state: State, frame: Frame) -> Readout:
        numbers = self._read(state, frame).tolist()
        strain, pressed = numbers.pop(), numbers.pop()
        concerns = bound_concern(self.model, int(pressed)) if pressed else ()
        return Readout(numbers[: self._estimates], numbers[self._estimates :], concerns, strain)

    def predict(self, state: State, frame: Frame) -> tuple[Array, Array]:
        expected, variance = self._predict(state, frame).reshape(2, -1)
        return expected, variance

    @cached_property
    def _predict(self) -> Kernel:
        return _predict(self.model)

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
        self._s, self.layout = s, layout(s, s.n, s.n)
        self.state, parts = self.layout.symbols()
        self.before = parts._replace(P=_symmetric(parts.P))
        self.y, self.dt, self.drift = ca.SX.sym("y", len(s.sensors)), ca.SX.sym("dt"), s.along_x(s.symbols.drift)
        self.frame = ca.vertcat(s.u, self.y)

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
        correction, surprise, vagueness = ca.SX(s.n, 1), ca.SX(len(s.sensors), 1), ca.SX(0)
        for i in (*s.online, *s.lab):
            widening = 1
            if not (curvature := _curvature(s, i, x, weight[i] * P)).is_zero():
                widening = ca.sqrt(1 + ca.fmin(curvature, _MOST_CURVATURE * (H[i, :] @ P @ H[i, :].T + 1)))
            left = (innovation[i] - H[i, :] @ correction) / widening
            K, P, W = update(P, H[i, :] / widening, 1, lambda S: 1 / ca.sqrt(S))
            correction, P, surprise[i], vagueness = (
                correction + K * left,
                _symmetric(P),
                W * left,
                vagueness - ca.log(W / widening),
            )
        x, evidence = (
            x + correction,
            running_means(s, self.before.bias, self.before.misfit, surprise, is_finite(self.y)),
        )
        return flat(*Parts(_within_bounds(s, x, P), pressed_field(s, x), *evidence, surprise, vagueness, P))

    def with_variance(self, outputs: Symbolic) -> tuple[Symbolic, Symbolic]:
        x = self._s.x
        values, G = ca.substitute([outputs, ca.jacobian(outputs, x)], [x], [self.before.z])
        return values, ca.fmax(ca.sum2(G @ self.before.P * G), 0)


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


@per_structure
def _read(s: Structure) -> Kernel:
    at = s.once(_Symbols)
    (g, variance), strain = at.with_variance(s.g), ca.mmax(ca.vertcat(0, strains(at.before, ca.fmax)))
    return Kernel([at.state, at.frame, s.p], g, ca.sqrt(variance), at.before.pressed, strain)


@per_structure
def _predict(s: Structure) -> Kernel:
    at = s.once(_Symbols)
    return Kernel([at.state, at.frame, s.p], *at.with_variance(s.h))


def _curvature(s: Structure, measurement: int, x: Symbolic, P: Symbolic) -> Symbolic:
    """The variance ½·tr(h''·P·h''·P) that the curvature of a reading adds to it.

    Left out, a reading of a product such as μ·X would seem to tell its factors apart.
    """
    curved = ca.substitute(ca.hessian(s.h[measurement], s.x)[0], s.x, x) @ P
    variance = ca.trace(curved @ curved) / 2
    return ca.if_else(is_finite(variance), variance, 0)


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
