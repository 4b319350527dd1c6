"""Each kind of reactor against a closed form."""

import math

import casadi as ca
import numpy as np
import pytest

from softsensor.config.load import load_config
from softsensor.errors import ConfigError
from softsensor.models.build import build_model
from softsensor.models.grid import Grid
from tests.support.units import unit


def after(seconds, reactor, estimates, parameters=None):
    document = {"name": "x", "reactor": reactor, "signals": {"idle": {}}, "estimates": estimates}
    model = build_model(unit(document | {"parameters": parameters or {}}))
    x = model.flow(model.f)(model.initial, np.zeros(1), seconds)
    return model.kernel([model.x, model.u], model.g)(x, 0).tolist()


def tube(**more):
    reactions = [{"equation": "A -> B", "rate": "k * A"}]
    fixed = {"kind": "tubular", "length": "2 m", "velocity": "1 cm/s", "species": {"A": {"feed": "1 mol/L"}}}
    return fixed | {"reactions": reactions} | more


OUTLET = {"A": {"of": "A", "at": "outlet"}}
DAMKOEHLER_TWO = {"k": "0.6 1/min"}


def wehner_wilhelm(peclet, damkoehler):
    a = math.sqrt(1 + 4 * damkoehler / peclet)
    return (
        4
        * a
        * math.exp(peclet / 2)
        / ((1 + a) ** 2 * math.exp(a * peclet / 2) - (1 - a) ** 2 * math.exp(-a * peclet / 2))
    )


def test_dispersed_tube_converges_to_the_exact_outlet_at_second_order():
    outlets = [after(5000, tube(dispersion="0.004 m^2/s", cells=n), OUTLET, DAMKOEHLER_TWO)[0] for n in (10, 20, 40)]
    errors = np.abs(np.array(outlets) - wehner_wilhelm(5, 2))
    assert errors[-1] < 2e-4
    assert np.log2(errors[:-1] / errors[1:]).min() > 1.7


def test_plug_flow_has_little_false_dispersion():
    estimates = OUTLET | {"middle": {"of": "A", "at": "1 m", "unit": "mmol/L"}}
    assert after(5000, tube(), estimates, DAMKOEHLER_TWO) == pytest.approx([math.exp(-2), 1000 / math.e], rel=0.003)


def test_tanks_in_series():
    estimates = OUTLET | {"first": {"of": "A", "at": "0.5 m"}}
    assert after(5000, tube(tanks=4), estimates, DAMKOEHLER_TWO) == pytest.approx([1.5**-4, 1 / 1.5], rel=1e-4)


def test_an_adiabatic_tube_heats_by_its_conversion():
    energy = {"heat_capacity": "4 kJ/L/K", "feed_temperature": "20 degC"}
    reactor = tube(energy=energy, reactions=[{"equation": "A -> B", "rate": "k * A", "heat": "-80 kJ/mol"}])
    A, T = after(5000, reactor, OUTLET | {"T": {"of": "T", "at": "outlet", "unit": "degC"}}, DAMKOEHLER_TWO)
    assert pytest.approx(20 + 20 * (1 - A), abs=1e-3) == T


@pytest.mark.parametrize("cells", [4, 30, 200])
@pytest.mark.parametrize("dispersion", [0, 1e-3, 10])
def test_transport_is_stable_and_conservative_at_any_peclet_number(cells, dispersion):
    c = ca.SX.sym("c", cells)
    A = np.array(ca.evalf(ca.jacobian(Grid(1, cells, staged=False).transport(c, 0, 1, dispersion), c)))
    assert np.linalg.eigvals(A).real.max() < -0.9
    assert A.sum(axis=0) / cells == pytest.approx([0] * (cells - 1) + [-1], abs=1e-9)


def test_continuous_tank_with_two_feeds_and_a_jacket():
    reactor = {
        "kind": "stirred-tank",
        "volume": "100 L",
        "feeds": [
            {"flow": "6 L/min", "concentrations": {"A": "2 mol/L"}, "temperature": "300 K"},
            {"flow": "4 L/min", "temperature": "350 K"},
        ],
        "reactions": [{"equation": "2 A -> B", "rate": "k * A", "heat": "-100 kJ/mol"}],
        "energy": {
            "density": "1 kg/L",
            "heat_capacity": "4 kJ/kg/K",
            "wall": "40 kJ/min/K",
            "jacket_temperature": "290 K",
        },
    }
    A, B, T = after(30000, reactor, {name: name for name in "ABT"}, {"k": "0.05 1/min"})
    # Per minute: 0.1·(1.2 − A) = 0.1·A, and 0.1·(320 − T) + 0.1·(290 − T) + 25·0.05·A = 0.
    assert pytest.approx([0.6, 0.3, 308.75], rel=1e-5) == [A, B, T]


def test_fed_batch_keeps_what_it_is_fed():
    reactor = {
        "kind": "stirred-tank",
        "mode": "fed-batch",
        "volume": "1 L",
        "concentration_unit": "g/L",
        "feeds": [{"flow": "0.5 L/h", "concentrations": {"S": "100 g/L"}}],
        "species": {"S": 10, "X": 1},
        "reactions": [{"equation": "S -> Y X", "rate": "k * S"}],
    }
    estimates = {"V": {"of": "V", "unit": "L"}, "substrate_used_or_left": {"of": "(S + X / Y) * V", "unit": "g"}}
    assert after(7200, reactor, estimates, {"k": "1 1/h", "Y": 0.5}) == pytest.approx([2, 112], rel=1e-4)


def test_batch_with_species_enthalpies_ends_at_the_adiabatic_temperature():
    reactor = {
        "kind": "stirred-tank",
        "mode": "batch",
        "volume": "1 L",
        "species": {
            "A": {"initial": 2, "heat_capacity": "100 J/mol/K", "enthalpy": "0 J/mol"},
            "B": {"heat_capacity": "200 J/mol/K", "enthalpy": "-9 kJ/mol"},
        },
        "reactions": [{"equation": "A -> B", "rate": "k * A"}],
        "energy": {"initial": "310 K", "reference_temperature": "300 K"},
    }
    assert after(1000, reactor, {"T": "T"}, {"k": "0.1 1/s"}) == pytest.approx([300 + (100 * 10 + 9000) / 200])


def test_equations_run_in_their_own_time_unit():
    reactor = {
        "kind": "equations",
        "time_unit": "1 h",
        "states": {"c": {"derivative": "-c", "initial": 1, "unit": "g/L"}},
    }
    estimates = {"c": {"of": "c", "unit": "mg/L"}, "conversion": "1 - c"}
    assert after(3600, reactor, estimates) == pytest.approx([1000 / math.e, 1 - 1 / math.e], rel=1e-4)


@pytest.mark.parametrize(("concentration_unit", "feed"), [("mol/L", 1), ("umol/L", 1e6), ("kmol/L", 1e-3)])
def test_a_species_without_a_guess_is_as_uncertain_in_any_unit(concentration_unit, feed):
    reactor = tube(concentration_unit=concentration_unit)
    document = {"name": "x", "reactor": reactor, "signals": {"idle": {}}, "estimates": OUTLET}
    model = build_model(unit(document | {"parameters": DAMKOEHLER_TWO}))
    assert model.field("B").sd == pytest.approx(feed / 4)


@pytest.mark.parametrize(("shut", "level"), [(0, 2), (1, 0)])
def test_a_feed_and_a_first_guess_may_be_a_choice_that_begins_with_a_number(shut, level):
    choice = "0 if shut > 0.5 else strength"
    reactor = tube(reactions=[], species={"A": {"feed": choice, "initial": choice}})
    assert after(100, reactor, OUTLET, {"shut": shut, "strength": "2 mol/L"}) == pytest.approx([level])


@pytest.mark.parametrize("key", ["reactor.dispersion", "reactor.energy.dispersion"])
def test_a_negative_dispersion_is_refused(key):
    with pytest.raises(ConfigError, match=f"{key}: cannot be negative"):
        build_model(load_config("etbe", {key: "-1e-6 m^2/s"}))
