import numpy as np
import pytest
from scipy.linalg import expm

from softsensor.numerics.transition import discretise


@pytest.mark.parametrize("speed", [0, 1e-6, 0.3, 1e4])
def test_a_large_system_is_discretised_as_the_exponential_gives_it(speed):
    n, dt = 40, 30.0
    A = speed * (np.eye(n, k=-1) - np.eye(n)) + 1e-3 * np.random.default_rng(0).normal(size=(n, n)) * bool(speed)
    both = expm(np.block([[A, np.eye(n)], [np.zeros((n, 2 * n))]]) * dt)
    phi, gamma = discretise(A, dt)
    assert phi == pytest.approx(both[:n, :n], abs=1e-10)
    assert gamma == pytest.approx(both[:n, n:], abs=1e-9 * np.abs(gamma).max())
