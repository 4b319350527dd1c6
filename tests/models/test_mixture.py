"""Concentrations by mass and as fractions. The numbers are worked by hand for ethanol in water."""

import pytest

from softsensor.config.units import conversion
from softsensor.errors import ConfigError
from softsensor.models.build import build_model
from tests.support.units import at, run, truths, unit

TANK = {
    "name": "tank",
    "reactor": {
        "kind": "stirred-tank",
        "volume": "1 L",
        "density": "0.98 kg/L",
        "solvent_molar_mass": "18 g/mol",
        "feeds": [{"flow": "1 L/min", "concentrations": {"E": "2 mol/L"}}],
        "species": {"E": {"molar_mass": "46 g/mol", "initial": 2}},
    },
    "signals": {"assay": {"measures": "E", "unit": "mol/L", "noise": 0.01}},
    "estimates": {"E": "E"},
    "simulation": {"duration": "20 min"},
}
SAME = {"mol/L": 2, "g/L": 92, "wt%": 9200 / 980, "ppm": 92e6 / 980, "g/kg": 92 / 0.98, "mol%": 200 / (2 + 888 / 18)}
"""A litre has 92 g of ethanol and 888 g of water."""


@pytest.mark.parametrize("own", ["mol/L", "g/L"])
@pytest.mark.parametrize("given", SAME)
def test_every_measure_is_read_and_published(own, given):
    amount = f"{SAME[given]!r} {given}"
    true = truths(
        TANK,
        reactor__concentration_unit=own,
        reactor__species__E__initial=amount,
        reactor__feeds__0__concentrations__E=amount,
        estimates={f"e{i}": {"of": "E", "unit": one} for i, one in enumerate(SAME)},
    )
    for tick in (0, -1):
        assert [values[tick] for values in true.values()] == pytest.approx([*SAME.values()])


@pytest.mark.parametrize("given", ["g/L", "wt%", "mol%"])
def test_an_input_and_a_measurement_may_be_in_any_measure(given):
    signals = {"strength": {"unit": given}, "assay": {"measures": "E", "unit": given, "noise": 0.01}}
    config = unit(
        TANK, signals=signals, reactor__feeds__0__concentrations__E="strength", reactor__species__E__initial=1.8
    )
    estimates = run(config, [at(30 * k, name, SAME[given]) for k in range(10) for name in signals])
    assert estimates[-1].values["E"] == pytest.approx(2, rel=1e-3)


def test_a_spread_and_a_bound_are_converted():
    field = build_model(unit(TANK, reactor__species__E__sd="4.6 g/L", reactor__species__E__max="46 wt%")).field("E")
    assert (field.sd, field.upper) == pytest.approx((0.1, 9.8))


def test_a_mixture_without_a_solvent_and_a_feed_with_its_own_density():
    true = truths(
        TANK,
        reactor__solvent_molar_mass="none",
        reactor__species__W={"molar_mass": "18 g/mol", "initial": 1},
        reactor__feeds__0={
            "flow": "1 L/min",
            "density": "0.9 kg/L",
            "concentrations": {"E": "25 mol%", "W": "75 mol%"},
        },
        estimates__share={"of": "E", "unit": "mol%"},
    )
    assert (true["E"][-1], true["share"][-1]) == pytest.approx((900 / 25 / 4, 25))


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"reactor__species__E": 2, "signals__assay__unit": "g/L"}, "E.molar_mass: is missing"),
        ({"reactor__species__E__molar_mass": 46}, "E.molar_mass: is a pure number"),
        ({"reactor__species__E__molar_mass": "0.046 g/mol"}, "E.molar_mass: 0.046 g/mol is no molar mass"),
        ({"reactor__species__E__molar_mass": "-46 g/mol"}, "is no molar mass"),
        ({"reactor__solvent_molar_mass": "water"}, "solvent_molar_mass"),
        ({"reactor__density": None, "signals__assay__unit": "wt%"}, "reactor.density: is missing"),
        ({"reactor__solvent_molar_mass": None, "signals__assay__unit": "mol%"}, "solvent_molar_mass: is missing"),
        ({"reactor__feeds__0__concentrations__E": "9 %"}, "wt% or mol%"),
        ({"signals__assay__unit": "%"}, "wt% or mol%"),
    ],
)
def test_a_mistake_is_named(settings, message):
    with pytest.raises(ConfigError, match=message):
        build_model(unit(TANK, **settings))


def test_a_share_by_mass_never_passes_for_one_by_moles():
    assert conversion("wt%", "ppm")[0] == pytest.approx(1e4)
    with pytest.raises(ValueError, match="by mass"):
        conversion("wt%", "mol%")


@pytest.mark.parametrize("key", ["feeds__0__concentrations__E", "species__E__initial"])
@pytest.mark.parametrize("amount", ["140 wt%", "2e6 ppm", "strength"])
def test_more_than_the_whole_is_refused(key, amount):
    with pytest.raises(ConfigError, match=f"{key.replace('__', '.')}: brings the mixture to (140|200) %"):
        build_model(unit(TANK, parameters={"strength": "140 wt%"}, **{f"reactor__{key}": amount}))


@pytest.mark.parametrize(("mass", "reasons"), [("46 g/mol", ()), ("4600 g/mol", ("E lies outside 0 to 100 %",))])
def test_a_fraction_beyond_the_whole_is_not_good(mass, reasons):
    config = unit(TANK, reactor__species__E__molar_mass=mass, estimates__E={"of": "E", "unit": "wt%"})
    assert run(config, [at(30 * k, "assay", 2 + 0.01 * (-1) ** k) for k in range(60)])[-1].reasons == reasons
