"""Solids, jackets, losses and a tube's feeds, against closed forms."""

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.linalg import expm
from scipy.special import i0e

from softsensor.errors import ConfigError
from softsensor.models.build import build_model
from softsensor.samples import Quality
from tests.support.units import column, run, simulated, truths, unit

BED = {
    "name": "bed",
    "period": "10 s",
    "observer": "rate-filter",
    "reactor": {
        "kind": "tubular",
        "length": "2 m",
        "volume": "1 L",
        "cells": 60,
        "feeds": [
            {"flow": "water", "temperature": "T_in"},
            {"flow": "dose", "temperature": "T_in", "concentrations": {"A": "10 mol/L"}},
        ],
        "reactions": [{"equation": "A -> B", "heat": "-40 kJ/mol"}],
        "energy": {"heat_capacity": "4 kJ/L/K", "initial": "300 K", "solids": "8 kJ/K"},
    },
    "signals": {
        "water": {"unit": "L/min"},
        "dose": {"unit": "L/min"},
        "T_in": {"unit": "K"},
        "T_out": {"measures": "T", "at": "outlet", "unit": "K", "noise": 0.05},
    },
    "estimates": {name: {"of": name, "at": "outlet"} for name in "ABT"},
    "simulation": {"duration": "30 min", "rates": ["0"], "inputs": {"water": 0.2, "dose": 0.05, "T_in": 310}},
}
"""The liquid stays 240 s, and the packing holds twice its heat."""

TANK = {
    "name": "tank",
    "reactor": {
        "kind": "stirred-tank",
        "mode": "batch",
        "volume": "10 L",
        "energy": {"heat_capacity": "4 kJ/L/K", "initial": "350 K"},
    },
    "signals": {"probe": {"measures": "T", "unit": "K", "noise": 0.05}},
    "estimates": {"T": "T"},
    "simulation": {"duration": "1 h"},
}
EXOTHERMIC = {
    "reactor__reactions": [{"equation": "A -> B", "heat": "-40 kJ/mol", "rate": "k * A"}],
    "reactor__species": {"A": 2},
    "parameters": {"k": "0.01 1/s"},
}


def mean_arrival(share, period=10):
    return np.trapezoid(1 - share, dx=period)


@pytest.mark.parametrize("solids", ["8 kJ/K", "8 kJ/L/K"])
def test_the_thermal_front_is_slower_than_the_liquid_by_the_heat_that_the_packing_holds(solids):
    true = truths(BED, reactor__energy__solids=solids)
    assert mean_arrival(true["A"] / 2) == pytest.approx(240, rel=0.005)
    assert mean_arrival((true["T"] - 300) / 10) == pytest.approx(240 * 3, rel=0.005)


def test_packing_with_a_temperature_of_its_own_follows_schumanns_solution():
    transfer_units, true = 3.0, truths(BED, reactor__energy__solids={"heat_capacity": "8 kJ/K", "transfer": "50 W/K"})

    def schumann(seconds):
        def density(s):
            return np.exp(-((np.sqrt(s) - np.sqrt(tau)) ** 2)) * i0e(2 * np.sqrt(s * tau))

        tau = 50 / 8000 * (seconds - 240)
        return 1 - quad(density, 0, transfer_units)[0]

    assert (true["T"][40::20] - 300) / 10 == pytest.approx([*map(schumann, range(400, 1801, 200))], abs=0.01)


def test_a_tube_mixes_its_feeds_and_loses_heat_exponentially():
    cold = {"reactor__feeds__1__temperature": "260 K", "reactor__energy__room_temperature": "290 K"}
    true = truths(BED, **cold, reactor__energy__loss="10 W/K")
    assert true["A"][-1] == pytest.approx(2)
    assert true["T"][-1] == pytest.approx(290 + 10 * np.exp(-10 / (4000 * 0.25 / 60)), abs=0.01)


def test_without_flow_a_tube_is_a_batch_and_then_carries_on():
    flows = {name: {"steps": [[0, f], [600, 0], [1200, f]]} for name, f in (("water", 0.2), ("dose", 0.05))}
    kinetics = {"simulation__rates": ["k * A"], "simulation__parameters": {"k": "2e-3 1/s"}}
    true = truths(
        BED, **kinetics, reactor__tanks=4, simulation__inputs=flows | {"T_in": 300}, simulation__duration=2400
    )
    assert true["A"][120] == pytest.approx(true["A"][60] * np.exp(-1.2), rel=1e-3)
    assert true["T"][120] - true["T"][60] == pytest.approx((true["A"][60] - true["A"][120]) * 40 / 12, rel=1e-3)
    assert true["A"][-1] == pytest.approx(2 / (1 + 2e-3 * 60) ** 4, rel=1e-3)


@pytest.mark.parametrize("observer", ["rate-filter", "asymptotic"])
def test_a_change_of_the_feeds_temperature_invents_no_product(observer):
    settings = {"observer": observer, "simulation__inputs__T_in": {"steps": [[0, 300], [600, 295]]}}
    places = {f"signals__T_{i}": {**BED["signals"]["T_out"], "at": f"{25 * i} %"} for i in (1, 2, 3)}
    settings |= places | {"reactor__tanks": 4, "reactor__species": {"B": 0}}
    samples, _ = simulated(config := unit(BED, **settings))
    assert column(run(config, samples), "B")[60:].max() < 0.08
    assert column(run(unit(BED, **settings, reactor__energy__solids=0), samples), "B")[60:].max() > 0.2


def test_solids_share_the_heat_of_a_batch():
    assert truths(TANK, **EXOTHERMIC, reactor__energy__solids="10 kJ/K")["T"][-1] == pytest.approx(350 + 800 / 50)


def test_solids_weigh_less_as_a_fed_batch_fills():
    feed = {"reactor__mode": "fed-batch", "reactor__feeds": [{"flow": "10 L/h", "temperature": "300 K"}]}
    assert truths(TANK, **feed, reactor__energy__solids="10 kJ/K")["T"][-1] == pytest.approx((50 * 350 + 40 * 300) / 90)


def test_a_tank_cools_to_the_room():
    true = truths(TANK, reactor__energy__loss="20 W/K", reactor__energy__room_temperature="290 K")
    assert true["T"] == pytest.approx(290 + 60 * np.exp(-np.arange(121) * 30 / 2000), abs=1e-3)


JACKET = {"heat_capacity": "8 kJ/K", "inlet_temperature": "280 K", "power": "100 W", "loss": "5 W/K"}


@pytest.mark.parametrize("flow", [{"flow": "10 mL/s"}, {"flow": "20 g/s", "coolant_heat_capacity": "2.09 kJ/kg/K"}])
def test_a_tank_and_its_jacket_follow_their_two_linear_balances(flow):
    energy = {"reactor__energy__jacket": JACKET | flow, "reactor__energy__wall": "60 W/K"}
    true = truths(TANK, **energy, reactor__energy__room_temperature="290 K", estimates__jacket="T_jacket")
    watts = np.array([[-60, 60, 0], [60, -60 - 41.8 - 5, 41.8 * 280 + 100 + 5 * 290], [0, 0, 0]])
    expected = expm(watts / [[40_000], [8000], [1]] * 600) @ [350, 350, 1]
    assert [true["T"][20], true["jacket"][20]] == pytest.approx(expected[:2], abs=1e-3)


def test_what_a_tube_loses_its_jacket_carries_off():
    jacket = {"heat_capacity": "1 kJ/K", "flow": "10 mL/s", "inlet_temperature": "280 K"}
    energy = {"reactor__energy__jacket": jacket, "reactor__energy__wall": "20 W/K"}
    true = truths(BED, **energy, estimates__jacket="T_jacket")
    assert (310 - true["T"][-1]) * 4000 * 0.25 / 60 == pytest.approx((true["jacket"][-1] - 280) * 41.8, rel=1e-3)


@pytest.mark.parametrize("observer", ["rate-filter", "asymptotic", "ekf"])
def test_an_observer_needs_only_the_coolants_inlet(observer):
    jacket = {"heat_capacity": "8 kJ/K", "flow": "30 mL/s", "inlet_temperature": "coolant"}
    config = unit(
        TANK,
        **EXOTHERMIC | {"parameters": {"k": "1e-3 1/s"}, "reactor__species": {"A": {"initial": 2, "sd": 0.01}}},
        observer=observer,
        reactor__energy={"heat_capacity": "4 kJ/L/K", "wall": "100 W/K", "jacket": jacket | {"sd": 0.1}},
        signals__coolant={"unit": "K"},
        estimates={"A": "A"},
        simulation__initial={"T": 300},
        simulation__inputs={"coolant": {"between": [285, 305], "every": "10 min"}},
    )
    samples, rows = simulated(config)
    estimates = run(config, samples)
    assert column(estimates, "A")[3:] == pytest.approx([row["A"] for row in rows[3:]], abs=0.05)
    assert estimates[-1].quality == Quality.GOOD


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"reactor__velocity": "1 m/s"}, "velocity: follows from `feeds`"),
        ({"reactor__energy__feed_temperature": "T_in"}, "feed_temperature: follows from `feeds`"),
        ({"reactor__feeds": []}, "velocity: is missing"),
        ({"reactor__energy__loss": "1 W/K"}, "room_temperature: is missing"),
        ({"reactor__energy__solids": "-1 J/K"}, "solids.heat_capacity: must be above zero"),
        ({"reactor__energy__solids": "0.8 kJ/kg/K"}, "solids.heat_capacity: .* J/kg/K"),
        ({"reactor__energy__jacket": {"heat_capacity": "1 J/K"}}, "wall: is missing"),
        ({"signals__T_out__at": "120 %"}, "outside the tube"),
    ],
)
def test_a_mistake_is_named(settings, message):
    with pytest.raises(ConfigError, match=message):
        build_model(unit(BED, **settings))


@pytest.mark.parametrize(("key", "beyond"), [("loss", "room_temperature"), ("wall", "jacket_temperature")])
def test_heat_does_not_flow_from_cold_to_hot(key, beyond):
    build_model(unit(BED, **{f"reactor__energy__{key}": "0 W/K", f"reactor__energy__{beyond}": "300 K"}))
    with pytest.raises(ConfigError, match=f"reactor.energy.{key}: cannot be negative"):
        build_model(unit(BED, **{f"reactor__energy__{key}": "-2 W/K", f"reactor__energy__{beyond}": "300 K"}))


def test_a_front_that_one_thermocouple_cannot_follow_is_not_taken_for_a_reaction():
    inputs = {"water": 0.2, "dose": 0.02, "T_in": {"steps": [["0 min", 300], ["70 min", 308]]}}
    settings = {"reactor__cells": 20, "estimates": {"B": {"of": "B", "at": "outlet"}}, "diagnose": False}
    settings["parameters"] = {"k": "0.1 1/min"}
    plant = {"duration": "150 min", "warm_up": "1 h", "inputs": inputs, "rates": ["k * A"]}
    samples, rows = simulated(unit(BED, simulation=plant, **settings))
    estimates = run(unit(BED, observer="asymptotic", **settings), samples)
    errors = np.abs(column(estimates, "B") - [row["B"] for row in rows])
    good = np.array([estimate.quality == Quality.GOOD for estimate in estimates])
    assert errors[420:].max() > 0.2
    assert good[[415, -1]].all()
    assert errors[good].max() < 0.1
