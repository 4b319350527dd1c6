"""A large model as a filter sees it: the mean in every cell, and errors in the first few modes of each profile."""

from collections.abc import Callable, Hashable
from typing import NamedTuple

import casadi as ca
import numpy as np
from scipy.linalg import block_diag

from softsensor.models.structure import Structure
from softsensor.numerics.kernel import Array, Kernel, Symbolic, flat
from softsensor.numerics.transition import Transition
from softsensor.observers.kalman.filter import layout
from softsensor.observers.kalman.update import input_slopes

_MODES_IF_MEASURED, _MODES_OTHERWISE = 8, 4


class Extended(NamedTuple):
    """The equations with further constants, which join the state."""

    f: Symbolic
    constants: Symbolic
    drift: Symbolic  # theirs, per √s
    tuning: Symbolic  # numbers in `drift` that arrive at run time
    never_negative: tuple[int, ...] = ()  # of the constants


Extend = Callable[[Structure, Hashable], Extended]


def unextended(s: Structure, choice: Hashable) -> Extended:
    return Extended(s.f, *[ca.SX(0, 1)] * 3)


class Modes:
    """z = (x, the further constants), and its error is basis·e. The constants w are z after the moving states.

    The kernels' last input is (the model's numbers, the tuning, how fast each further constant fades).
    """

    def __init__(self, s: Structure, extend: Extend, choice: Hashable) -> None:
        extended = extend(s, choice)
        self.extra = extended.constants.numel()
        self.z = z = ca.vertcat(s.x, extended.constants)
        x, w, self.f = z[: s.moving], z[s.moving :, :], extended.f[: s.moving]

        measured = s.slots_read_by(s.online)
        self.shapes = [_polynomials(slot.size, j in measured) for j, slot in enumerate(s.slots)]
        self.weights = block_diag(*(_weights(shapes)[:, None] for shapes in self.shapes))
        """From each field's sd to that of its modes."""
        self.basis = block_diag(*self.shapes, np.eye(self.extra))
        self.k = self.basis.shape[1]
        self.profile_modes = self.k - w.numel()
        self._profiles = self.basis[: s.moving, : self.profile_modes]
        self._project = self._profiles.T / (self._profiles**2).sum(axis=0)[:, None]
        held, errors = ca.vertcat(w, s.u), s.x[s.n - s.errors :, :]
        self.transition = Transition(self.f, x, held, s.small[: s.moving], s.p, self._reduced, slight=errors)

        self.fading, self.dt = ca.SX.sym("fading", self.extra), ca.SX.sym("dt")
        self.numbers, self.never_negative = ca.vertcat(s.p, extended.tuning, self.fading), extended.never_negative
        self.layout = layout(s, z.numel(), self.k)
        drift = flat(ca.sparsify(ca.DM(self.weights)) @ s.symbols.drift, extended.drift)
        self.fade = ca.exp(-self.fading * self.dt)
        fading = ca.horzcat(ca.diag(flat(s.fade(self.dt)[s.moving :, :], self.fade)), ca.SX(w.numel(), s.u.numel()))
        slope = ca.vertcat(ca.horzcat(ca.jacobian(self.f, w), input_slopes(s, self.f)), fading)
        self.linearise = Kernel([z, s.u, self.dt, self.numbers], drift**2 * self.dt / 2, s.input_sd, slope)
        """(z, u, dt) → the diagonal of Q/2 (k,), the sd of the inputs, and ∂f/∂(w, u) above the fading of w."""

    def _reduced(self, phi: Array, gamma: Array) -> tuple[Array, Array]:
        """Φ in modes, but for the columns of the constants; and [[B⁺·Γ, 0], [0, I]], which gives those."""
        modes, constants = self.profile_modes, self.k - self.profile_modes
        reduced, spread = np.zeros((self.k, self.k)), np.zeros((self.k, len(gamma) + constants))
        reduced[:modes, :modes] = self._project @ phi @ self._profiles
        spread[:modes, : len(gamma)], spread[modes:, len(gamma) :] = self._project @ gamma, np.eye(constants)
        return reduced, spread


def _polynomials(cells: int, measured: bool) -> Array:
    """Orthogonal over the cells, each with a mean square of one: (cells, modes)."""
    count = min(cells, _MODES_IF_MEASURED if measured or cells <= _MODES_IF_MEASURED else _MODES_OTHERWISE)
    shapes, _ = np.linalg.qr(np.polynomial.legendre.legvander(np.linspace(-1, 1, cells), count - 1))
    return shapes * np.sqrt(cells)


def _weights(shapes: Array) -> Array:
    """How a field's sd spreads over its modes: mostly on the smooth ones, with squares that sum to one."""
    weights = 1 / (1.0 + np.arange(shapes.shape[1]))
    return weights / np.linalg.norm(weights)
