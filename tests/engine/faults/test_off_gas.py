"""A tank whose off-gas shows k·A·K, with a catalyst K that decays and an unknown constant k. scipy simulates it."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from softsensor.samples import Quality
from tests.support.units import at, run, unit

TANK = {
    "name": "tank",
    "reactor": {
        "kind": "stirred-tank",
        "volume": "500 L",
        "feeds": [
            {"flow": "F", "concentrations": {"A": "2 mol/L"}},
            {"flow": "Fk", "concentrations": {"K": "0.5 mol/L"}},
        ],
        "reactions": [
            {"equation": "A -> P", "rate": "k * A * K", "name": "split"},
            {"equation": "K -> D", "rate": "kd * K"},
        ],
        "species": {"A": {"initial": 1, "sd": 0.4}, "K": {"initial": 0.03, "sd": 0.015}},
    },
    "parameters": {"k": {"value": "30 L/mol/h", "sd": "15 %"}, "kd": "0.3 1/h"},
    "signals": {
        "F": {"unit": "L/h"},
        "Fk": {"unit": "L/h"},
        "CO2": {"measures": "split * V", "unit": "mol/h", "noise": 3},
        "A_lab": {"measures": "A", "noise": 0.015, "unit": "mol/L", "lab": True, "delay": "40 min"},
    },
    "estimates": {"A": "A", "K": "K", "P": "P"},
}
HOUR, FAULT = 120, 18 * 120  # ticks


@pytest.fixture(scope="module")
def estimates_and_truth():
    """From 18 h on, the off-gas reads 10 % low."""
    rng, hours = np.random.default_rng(5), np.arange(20 * HOUR) / HOUR
    feeds, catalyst = rng.uniform(200, 320, 20), rng.uniform(15, 28, 20)

    def flows(t):
        return feeds[int(t // 3)], catalyst[int(t // 4.5)]

    def slopes(t, x):
        (A, K, P), (F, Fk) = x, flows(t)
        D, rate = (F + Fk) / 500, 33 * A * K
        return [F / 250 - D * A - rate, Fk / 1000 - (D + 0.3) * K, rate - D * P]

    truth = solve_ivp(slopes, (0, 20), [0.7, 0.022, 1.1], t_eval=hours, max_step=0.02, rtol=1e-7).y.T
    rng, samples = np.random.default_rng(1), []
    for k, (A, K, _) in enumerate(truth):
        gas = 33 * A * K * 500 * (0.9 if k >= FAULT else 1) + rng.normal(0, 3)
        samples += [at(30 * k, *one) for one in zip(("F", "Fk", "CO2"), (*flows(hours[k]), gas), strict=True)]
    for k in range(HOUR, 19 * HOUR, 2 * HOUR):
        samples.append(at(30 * k, "A_lab", truth[k, 0] + rng.normal(0, 0.015), late=2400))
    return run(unit(TANK), sorted(samples, key=lambda one: one.received_at)), truth


def test_it_settles_although_the_first_readings_move_it_to_another_start(estimates_and_truth):
    estimates, truth = estimates_and_truth
    for estimate, true in zip(estimates[9 * HOUR : FAULT], truth[9 * HOUR : FAULT], strict=True):
        assert estimate.quality == Quality.GOOD
        assert (np.abs([*estimate.values.values()] - true) < 3 * np.array([*estimate.sd.values()])).all()


def test_a_step_that_the_filter_absorbs_within_minutes_is_still_named(estimates_and_truth):
    estimates, _ = estimates_and_truth
    assert all("CO2 has read" in " ".join(one.reasons) for one in estimates[FAULT + HOUR :])
