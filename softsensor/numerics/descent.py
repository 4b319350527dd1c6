"""Limited-memory BFGS that pauses after every evaluation, which scipy's cannot. Nocedal and Wright, algorithm 7.4."""

from collections import deque
from collections.abc import Callable, Generator

import numpy as np

from softsensor.numerics.kernel import Array

_MEMORY, _ENOUGH_DECREASE, _LONGEST_STEP, _SHORTENING = 10, 1e-4, 2.0, 0.3


def descend(
    objective: Callable[[Array], tuple[float, Array]], x: Array, evaluations: int, tolerance: float, cost: float
) -> Generator[float, None, Array]:
    """The lowest point found. `objective` gives its value and gradient, and `cost` is yielded each time.

    It ends early once a step promises less than `tolerance`.
    """
    value, gradient = objective(x)
    yield cost
    pairs = deque[tuple[Array, Array]](maxlen=_MEMORY)
    step = _direction(gradient, pairs)
    for _ in range(evaluations - 1):
        if not -(slope := gradient @ step) > tolerance:
            break
        new_value, new_gradient = objective(x + step)
        yield cost
        if not new_value <= value + _ENOUGH_DECREASE * slope:
            step = _SHORTENING * step
            continue
        if step @ (change := new_gradient - gradient) > 0:
            pairs.append((step, change))
        x, value, gradient = x + step, new_value, new_gradient
        step = _direction(gradient, pairs)
    return x


def _direction(gradient: Array, pairs: deque[tuple[Array, Array]]) -> Array:
    q, alphas = -gradient, []
    for s, y in reversed(pairs):
        alphas.append(s @ q / (s @ y))
        q = q - alphas[-1] * y
    if pairs:
        s, y = pairs[-1]
        q = q * (s @ y / (y @ y))
    for (s, y), alpha in zip(pairs, reversed(alphas), strict=True):
        q = q + (alpha - y @ q / (s @ y)) * s
    return q / max(1.0, float(np.abs(q).max()) / _LONGEST_STEP)
