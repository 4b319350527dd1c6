"""One sample period of dx/dt = f(x, v), with the matrices that say how errors pass through it."""

import copy
import math
from collections.abc import Callable
from functools import lru_cache, partial
from typing import Generic, Self, TypeVar

import casadi as ca
import numpy as np
from numpy.typing import NDArray
from scipy.linalg import expm

from softsensor.numerics.flow import Diverged, Flow
from softsensor.numerics.kernel import Array, Kernel, Symbolic, depends_on, used_entries

Derived = TypeVar("Derived")

_LARGEST_EXACT = 16
_KEPT = 160  # matrices
_SHORT, _TERMS = 0.25, 9  # ‖A·h‖, at which so many terms leave an error of 1e-12
_GRID_RATIO = math.log(1.04)


def discretise(A: Array, dt: float) -> tuple[Array, Array]:
    """Φ = exp(A·dt) and Γ = ∫₀ᵈᵗ exp(A·s) ds, each (n, n)."""
    if not np.isfinite(A).all():
        raise Diverged
    if (n := len(A)) > _LARGEST_EXACT:
        return _by_doubling(A, dt)
    both = np.eye(2 * n, k=n)
    both[:n, :n] = A * dt
    both = expm(both)
    return both[:n, :n], both[:n, n:] * dt


def _by_doubling(A: Array, dt: float) -> tuple[Array, Array]:
    """Γ by its series over a short h, and E = Φ − I = A·Γ. Then Γ(2h) = 2Γ + E·Γ and E(2h) = 2E + E².

    For a tube this is several times as fast as the exponential of a matrix of twice the size.
    """
    doublings = max(math.frexp(np.abs(A).sum(axis=0).max() * dt / _SHORT)[1], 0)
    h, identity = math.ldexp(dt, -doublings), np.eye(len(A))
    series = identity
    for order in range(_TERMS, 1, -1):
        series = identity + (h / order) * (A @ series)
    gamma = h * series
    E = A @ gamma
    for _ in range(doublings):
        gamma, E = 2 * gamma + E @ gamma, 2 * E + E @ E
    return identity + E, gamma


class Transition(Generic[Derived]):
    """Gives x(t + dt), and `derive(Φ, Γ)` for A = ∂f/∂x. x: (n,), v: (m,), held over the step.

    Where f is linear in x the step is x + Γ·f(x, v), which is exact however stiff. For a large system Γ
    is reused: it is taken with the values that A depends on (a flow, say) rounded to a 4 % grid. f itself
    is never rounded, so steady states stay exact. The entries `slight` of v are small corrections, which are rounded to
    zero there. Any other f goes through an error-checked `Flow`.
    f and `floor` may hold the symbols `numbers`, whose values must be `given` before the first step.
    """

    def __init__(
        self,
        f: Symbolic,
        x: Symbolic,
        v: Symbolic,
        floor: Symbolic,
        numbers: Symbolic,
        derive: Callable[[Array, Array], Derived],
        slight: Symbolic | None = None,
    ) -> None:
        A = ca.jacobian(f, x)
        nominal = A if slight is None else ca.substitute(A, slight, ca.SX.zeros(slight.shape))
        linear_in_coefficients = ca.jacobian(ca.vec(ca.jacobian(nominal.nz[:], v)), v).is_zero()
        self._rounds = x.numel() > _LARGEST_EXACT and linear_in_coefficients
        A = nominal if self._rounds and not depends_on(A, x) else A
        self._derive, self._n = derive, x.numel()
        self._slope, self._A = Kernel([x, v, numbers], f), Kernel([x, v, numbers], A)
        self._flow = Flow(f, x, v, floor, numbers) if depends_on(A, x) else None
        self._coefficients, self._held = used_entries(A, v), v.numel()
        self._in_A, self._numbers = used_entries(A, numbers), np.zeros(numbers.numel())
        self._blocks = _uncoupled_blocks(A) if self._n > _LARGEST_EXACT else [np.ix_(*[range(self._n)] * 2)]
        self._shared = lru_cache(maxsize=_KEPT)(self._for_coefficients)
        self._cached: Callable[..., tuple[Array, Derived]] = self._shared

    def given(self, numbers: Array) -> Self:
        """Those whose numbers give the same A share their matrices."""
        bound = copy.copy(self)
        bound._numbers, bound._slope = numbers, self._slope.given(numbers)
        bound._flow = self._flow and self._flow.given(numbers)
        bound._cached = partial(self._shared, tuple(numbers[self._in_A].tolist()))
        return bound

    def __call__(self, x: Array, v: Array, dt: float) -> tuple[Array, Derived]:
        if self._flow is not None:
            after = self._flow(x, v, dt)
            return after, self._matrices((x + after) / 2, v, self._numbers, dt)[1]
        values = map(v.item, self._coefficients)
        gamma, derived = self._cached(dt, *(map(_on_grid, values) if self._rounds else values))
        return x + gamma.dot(self._slope(x, v)), derived

    def _for_coefficients(self, in_A: tuple[float, ...], dt: float, *values: float) -> tuple[Array, Derived]:
        v, numbers = np.zeros(self._held), np.zeros_like(self._numbers)
        v[self._coefficients], numbers[self._in_A] = values, in_A
        return self._matrices(np.zeros(self._n), v, numbers, dt)

    def _matrices(self, x: Array, v: Array, numbers: Array, dt: float) -> tuple[Array, Derived]:
        A = self._A(x, v, numbers).reshape(self._n, self._n)
        phi, gamma = np.zeros_like(A), np.zeros_like(A)
        for block in self._blocks:
            phi[block], gamma[block] = discretise(A[block], dt)
        return gamma, self._derive(phi, gamma)


def _uncoupled_blocks(A: Symbolic) -> list[tuple[NDArray[np.intp], ...]]:
    """Indexes of the diagonal blocks that A falls into, such as one per species. Their exponentials are cheap."""
    _, order, starts = (A.sparsity() + A.sparsity().T + ca.Sparsity.diag(A.size1())).scc()
    return [np.ix_(block, block) for block in np.split(np.array(order), starts[1:-1])]


def _on_grid(value: float) -> float:
    if 0.0 < value < math.inf:
        return math.exp(round(math.log(value) / _GRID_RATIO) * _GRID_RATIO)
    return -_on_grid(-value) if value < 0.0 else value
