"""The balances that hide in a user's own equations."""

import casadi as ca
import numpy as np
from scipy.linalg import null_space

from softsensor.models.model import Model
from softsensor.models.structure import Structure
from softsensor.numerics.kernel import Array, Kernel

_SAMPLES, _TOLERANCE = 4, 1e-6


def open_directions(model: Model, x: Array, u: Array) -> Array:
    """The directions (n, r) in which wrong kinetics could have moved x. They take the place of the stoichiometry.

    A balance w·x is only ever diluted: w·J = λ·w for J = ∂f/∂x, whatever the states, inputs and named parameters are.
    """
    rng, scale, n = np.random.default_rng(0), model.scale, model.n
    named = np.array([key.startswith("parameters.") for key in model.constants], bool)
    jacobians = []
    for _ in range(_SAMPLES):
        near = [(np.abs(one) + floor) * rng.uniform(0.9, 1.1, len(one)) for one, floor in ((x, scale), (u, u == 0))]
        constants = np.array(model.values) * np.where(named, rng.uniform(0.9, 1.1, len(named)), 1)
        jacobians.append(model.once(_jacobian)(*near, constants).reshape(n, n) * scale / scale[:, None])
    if not np.isfinite(jacobians).all():
        return np.eye(n)
    # A volume follows from the inputs alone, and acts on the concentrations as an input does.
    coupled = np.flatnonzero(np.any(jacobians, axis=(0, 2)))
    spaces = [np.eye(len(coupled))] if len(coupled) else []
    for J in jacobians:
        spaces = [inner for W in spaces for inner in _eigenspaces(J[np.ix_(coupled, coupled)].T, W)]
    balances = [W.T @ np.eye(n)[coupled] for W in spaces if (np.abs(W).max(axis=1) > _TOLERANCE).sum() > W.shape[1]]
    return scale[:, None] * (null_space(np.vstack(balances)) if balances else np.eye(n))


def _eigenspaces(M: Array, W: Array) -> list[Array]:
    """Those of M that lie within the span of W's orthonormal columns."""
    size, spaces, seen = np.linalg.norm(M, 2) + 1e-300, [], list[float]()
    for value in np.linalg.eigvals(W.T @ M @ W).real.tolist():
        if all(abs(value - other) > _TOLERANCE * size for other in seen):
            seen.append(value)
            _, singular, rows = np.linalg.svd(M @ W - value * W)
            if (nil := singular < _TOLERANCE * size).any():
                spaces.append(W @ rows[nil].T)
    return spaces


def _jacobian(s: Structure) -> Kernel:
    """(x, u, the constants) → ∂f/∂x."""
    return Kernel([s.x, s.u, s.symbols.constants], ca.densify(ca.jacobian(s.f, s.x)))
