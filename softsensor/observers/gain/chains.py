"""Observers in the coordinates z = (h, L_f h, L_f² h, …), where each sensor heads a chain of integrators.

The derivatives are taken along f with the inputs held. A correction Δz is designed chain by chain, and carried
back to x through the observability Jacobian ∂z/∂x by damped least squares, so that it stays small near a
singularity. For that, states are scaled by their sd, and the k-th derivative by θ⁻ᵏ and the sd of its output.
"""

import math
from abc import abstractmethod
from functools import lru_cache

import casadi as ca
import numpy as np

from softsensor.models.model import Model, per_structure
from softsensor.models.observability.ranks import adds_a_direction, at_typical_point, independent_rows, rank
from softsensor.models.structure import Structure
from softsensor.numerics.kernel import Array, Kernel, Symbolic
from softsensor.numerics.placement import SETTLING, placed_gain, rounded
from softsensor.observers.base import Unsuitable, require_kinetics
from softsensor.observers.gain.injection import Injection, Weakness, online_sensors, scaled_slope

LONGEST_CHAIN = 5
_DAMPING = 0.1
_MOST_STATES = 16
_PERIODS_TO_SETTLE, _TIMES_THE_PLANT = 25, 2


Chains = tuple[tuple[int, int], ...]
"""Each online measurement, and the length of its chain."""


def lie_derivative(s: Structure, expression: Symbolic) -> Symbolic:
    return ca.jtimes(expression, s.x, s.f)


def _coordinate(s: Structure, measurement: int, order: int) -> Symbolic:
    return lie_derivative(s, s.once(_coordinate, measurement, order - 1)) if order else s.h[measurement]


@per_structure
def _slope(s: Structure, measurement: int, order: int) -> Kernel:
    return s.of_x_and_u(scaled_slope(s, s.once(_coordinate, measurement, order)))


def lie_chains(model: Model) -> tuple[Chains, Array]:
    """For each online measurement, h and its derivatives for as long as each shows something new; and their slopes.

    The sensors take turns, which keeps the chains short. One that repeats an earlier sensor gets h alone.
    The rank of the slopes is the observability rank at a typical point.
    """
    lengths = dict.fromkeys(model.online, 1)
    known = np.vstack([at_typical_point(model, _slope(model, i, 0)) for i in model.online])
    growing = [model.online[row] for row in independent_rows(known)]
    while growing:
        if lengths[i := growing.pop(0)] < LONGEST_CHAIN:
            slope = at_typical_point(model, _slope(model, i, lengths[i]))
            if adds_a_direction(known, slope):
                known, lengths[i] = np.vstack([known, slope]), lengths[i] + 1
                growing.append(i)
    return tuple(lengths.items()), known


def design_rate(s: Structure, limits: Symbolic) -> Symbolic:
    """θ, per second: it outpaces the plant, within `limits` (2,)."""
    sd = s.along_x(s.symbols.sd)
    pace = ca.norm_fro(ca.diag(ca.if_else(sd > 0, 1 / sd, 0)) @ scaled_slope(s, s.f))
    return ca.fmax(ca.fmin(_TIMES_THE_PLANT * pace, limits[1]), limits[0])


def rate_limits(settling_time: float | None, period: float) -> tuple[float, float]:
    """By default θ is no higher than lets the period average out noise."""
    if settling_time:
        return SETTLING / settling_time, SETTLING / settling_time
    fastest = SETTLING / (_PERIODS_TO_SETTLE * period)
    return 1e-4 * fastest, fastest


@per_structure
def _scaled(s: Structure, chains: Chains) -> Kernel:
    """(x, u, the limits of θ) → θ, each output's sd, and the rows of the scaled Jacobian."""
    limits = ca.SX.sym("limits", 2)
    rate = design_rate(s, limits)
    slopes = [[scaled_slope(s, s.once(_coordinate, i, k)) for k in range(length)] for i, length in chains]
    spreads = [ca.norm_2(chain[0]) + 1e-150 for chain in slopes]
    rows = [
        row / rate**k / spread for chain, spread in zip(slopes, spreads, strict=True) for k, row in enumerate(chain)
    ]
    return Kernel([s.x, s.u, limits, s.p], rate, *spreads, *rows)


@per_structure
def _change(s: Structure) -> Kernel:
    direction = ca.SX.sym("direction", s.n)
    return Kernel([s.x, s.u, direction, s.p], ca.jtimes(s.f, s.x, direction))


def chain_gain(poles: tuple[float, ...], interval: float) -> Array:
    """Δz per innovation for a chain of integrators, whose error then fades at the rates `poles`. Time is in 1/θ."""
    return _chain_gain(poles, rounded(interval))


@lru_cache(maxsize=1024)
def _chain_gain(poles: tuple[float, ...], interval: float) -> Array:
    length = len(poles)
    return placed_gain(np.eye(length, k=1), np.eye(length)[0], -np.array(poles), interval)


class ChainObserver(Injection):
    """Subclasses say how a chain responds to its innovation."""

    estimates_disturbances = True

    def __init__(self, model: Model, limits: tuple[float, float]) -> None:
        require_kinetics(model)
        if model.n > _MOST_STATES:
            raise Unsuitable(f"{model.n} states are too many to tell from derivatives of readings. Use ekf.")
        super().__init__(model, online_sensors(model))
        chains, slopes = lie_chains(model)
        self.lengths = {model.measurements[i].name: length for i, length in chains}
        """The length of each sensor's chain."""
        unseen = [adds_a_direction(slopes, entry) for entry in np.eye(model.n)]
        self.unseen = [field for field in model.fields if field.sd and any(unseen[field.entries])]
        """States that only the model carries. Their error fades by itself or not at all."""
        if lost := [field.name for field in self.unseen if field.disturbance]:
            raise Unsuitable(
                f"the online sensors cannot tell {' or '.join(lost)} from the other unknowns. "
                "Add a sensor, make one disturbance a constant by removing its drift, or use ekf."
            )
        self._scaled, self._change = _scaled(model, chains), _change(model)
        self._limits, self._ridge, self._rank = limits, _DAMPING**2 * np.eye(model.n), rank(slopes)
        self._per_sd = np.divide(1, model.sd, out=np.zeros(model.n), where=model.sd > 0)
        self._field_of = [field for field in model.fields for _ in range(field.size)]
        if not self._rank:
            raise Unsuitable("no online sensor reads an uncertain state. Add one, or give the states an sd.")

    def weakness(self, x: Array, u: Array) -> Weakness:
        """Along the least singular vector of the scaled Jacobian, damping lets through σ²/(σ² + λ²) of the gain."""
        theta, _, J = self._linearised(x, u)
        values, directions = np.linalg.eigh(J.T @ J)
        shown, v = max(values[-self._rank], 0.0), directions[:, -self._rank]
        own = float(v @ (self._per_sd * self._change(x, u, self.model.sd * v)))
        fading = theta * shown / (shown + _DAMPING**2) - (own if math.isfinite(own) else 0.0)
        drift = v * self.model.drift * self._per_sd
        return Weakness(self._field_of[np.abs(v).argmax()], fading, float(drift @ drift))

    @abstractmethod
    def _chain_correction(self, length: int, innovation: float, interval: float) -> Array:
        """Scaled Δz (length,). The innovation is in sd of the output, and the interval in 1/θ."""

    def _correction(self, x: Array, u: Array, innovation: Array, elapsed: Array) -> Array:
        theta, spreads, J = self._linearised(x, u)
        chains = zip(self.lengths.values(), innovation / spreads, theta * elapsed, strict=True)
        dz = np.concatenate([self._chain_correction(n, e, t) if t else np.zeros(n) for n, e, t in chains])
        return self.model.sd * np.linalg.solve(J.T @ J + self._ridge, J.T @ dz)

    def _linearised(self, x: Array, u: Array) -> tuple[float, Array, Array]:
        """θ, each output's sd, and the scaled Jacobian. A slope without a value, as of √x at 0, counts as none."""
        values, sensors = self._scaled(x, u, self._limits), len(self.used)
        values[~np.isfinite(values)] = 0
        return values.item(0), values[1 : 1 + sensors] + 1e-150, values[1 + sensors :].reshape(-1, self.n)
