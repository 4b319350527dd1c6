"""`simulation.errors` draws the errors of instruments and numbers within their limits."""

import numpy as np

from tests.models.test_accuracy import DILUTED
from tests.support.units import simulated, unit


def drawn(seed, **settings):
    """The feed's reading over its true value, and the same for the share."""
    simulation = {"duration": "30 min", "inputs": {"feed": 2}, "seed": seed, "errors": True}
    samples, truths = simulated(unit(DILUTED, simulation=simulation, **settings))
    return samples[-1].value / 2, truths[-1]["c"] / 6


def test_errors_fill_their_limits_and_stay_within_them():
    errors = np.array([drawn(seed) for seed in range(25)]) - 1
    reach = np.array([errors.min(axis=0), errors.max(axis=0)]) / [[-0.02, -0.04], [0.02, 0.04]]
    assert ((reach > 0.5) & (reach <= 1)).all()


def test_an_exact_plant_has_none():
    assert np.allclose(drawn(1, exact=True), 1)
