"""The reactor: its own equations, a stirred tank or a tube."""

import re
from typing import Annotated, Literal, Self

from pydantic import Field, field_validator, model_validator

from softsensor.config.base import Amount, Name, PositiveDuration, Section, Term, UnitText, shorthand
from softsensor.config.heat import TankEnergy, TubeEnergy
from softsensor.config.states import Parameter, State

_ARROW = re.compile(r"<->|<=>|->|=>|→|⇌")
_PARTICIPANT = re.compile(r"\s*(?:(\d+\.?\d*|\.\d+)\s*\*?\s*|([^\W\d]\w*)(?:\s*\*\s*|\s+))?([^\W\d]\w*)\s*")


class EquationState(State):
    """A state of an `equations` reactor."""

    derivative: Term
    """Its rate of change per `time_unit`."""
    unit: UnitText = ""
    """The unit that the equations have it in."""


class Equations(Section):
    """Any ordinary differential equations. Each name stands for its number in the unit it is declared in."""

    kind: Literal["equations"]
    """Selects this kind."""
    time_unit: PositiveDuration = 1.0
    """The time that the derivatives are per, such as "1 h"."""
    states: dict[Name, Annotated[EquationState, shorthand("derivative")]] = Field(min_length=1)
    """The states, by name."""
    expressions: dict[Name, Term] = {}
    """Named intermediate expressions, in any order."""
    unknown_rates: tuple[Name, ...] = ()
    """Names in the derivatives that stand for reaction rates without a rate law."""


class Reaction(Section):
    """One chemical reaction."""

    equation: str
    """Such as "A + 2 B -> C". A coefficient is a number or a parameter; `<->` marks a reversible one."""
    rate: Term | None = None
    """The rate law, in concentration per time. Leave it out if it is unknown."""
    heat: Term | None = None
    """Heat of reaction, negative when exothermic."""
    name: Name | None = None
    """Stands for its rate in what is measured or published, whether or not it has a rate law."""
    proportional_to: Term | None = None
    """What an unknown rate grows with, such as the scarce reactant. `rate-filter` then estimates only a positive
    factor, and knows that nothing reacts without it."""

    @field_validator("equation")
    @classmethod
    def _readable(cls, equation: str) -> str:
        _participants(equation)
        return equation

    @model_validator(mode="after")
    def _law_or_shape(self) -> Self:
        if self.rate and self.proportional_to:
            raise ValueError("proportional_to is for a rate without a law. Remove it or the rate.")
        return self

    @property
    def participants(self) -> list[tuple[str, int, str]]:
        """(species, -1 if consumed or +1 if made, coefficient) for each term of the equation."""
        return _participants(self.equation)


def _participants(equation: str) -> list[tuple[str, int, str]]:
    sides = _ARROW.split(equation)
    terms = [
        (sign, _PARTICIPANT.fullmatch(term))
        for sign, side in zip((-1, 1), sides, strict=False)
        for term in side.split("+")
        if side.strip()
    ]
    if len(sides) != 2 or not terms or not all(match for _, match in terms):
        raise ValueError(f'cannot read {equation!r}. Write it like "A + 2 B -> C", with one arrow.')
    return [(match[3], sign, match[1] or match[2] or "1") for sign, match in terms if match]


class Species(State):
    """A species. Those that only appear in a reaction need no entry."""

    source: Term | None = None
    """A known gain in concentration per time, such as gas transfer."""
    molar_mass: Amount | None = None
    """Such as "46.07 g/mol". It lets this species be given and published by mass as well as by moles."""


class TubeSpecies(Species):
    """A species in a tube."""

    feed: Term | None = None
    """Its concentration in the feed; none by default. Goes with `velocity`."""


class TankSpecies(Species):
    """A species in a tank."""

    heat_capacity: Term | None = None
    """Its own heat capacity. Give one for every species, or one for the mixture under `energy`."""
    enthalpy: Term | None = None
    """Its enthalpy of formation at the reference temperature. Goes with `heat_capacity`."""


class Feed(Section):
    """One stream into the reactor."""

    flow: Term
    """Volume per time."""
    concentrations: dict[Name, Term] = {}
    """What it carries, by species."""
    temperature: Term | None = None
    """Its temperature. Needed with an energy balance."""
    density: Term | None = None
    """Its density, for concentrations that are fractions. By default the reactor's."""


class Vessel(Section):
    """What tanks and tubes share. Their expressions may mix units, and dimensions are checked."""

    concentration_unit: UnitText = "mol/L"
    """The unit of the species: per mole, per mass, or "1" for a dimensionless model."""
    reactions: tuple[Reaction, ...] = ()
    """The reactions."""
    density: Term | None = None
    """Density of the mixture, for concentrations that are fractions, such as wt%. By default that under `energy`."""
    solvent_molar_mass: Amount | None = None
    """For mole fractions: the molar mass of what is not listed as a species, or "none" if all of the mixture is."""
    expressions: dict[Name, Term] = {}
    """Named intermediate expressions, in any order."""


class StirredTank(Vessel):
    """A well-mixed tank. Expressions can use the species, the volume `V` and the temperature `T`."""

    kind: Literal["stirred-tank"]
    """Selects this kind."""
    mode: Literal["continuous", "fed-batch", "batch"] = "continuous"
    """Only a fed-batch changes its volume."""
    volume: Term
    """The liquid volume; for a fed-batch, at the start."""
    feeds: tuple[Feed, ...] = ()
    """The streams that enter."""
    outflow: Term | None = None
    """Volume drawn off per time. By default the sum of the feeds if continuous, else none."""
    species: dict[Name, Annotated[TankSpecies, shorthand("initial")]] = {}
    """The species, by name."""
    energy: TankEnergy | None = None
    """The energy balance; isothermal without one."""


class Tubular(Vessel):
    """A tube or packed bed. Expressions can use the species, the temperature `T` and the position `z`."""

    kind: Literal["tubular"]
    """Selects this kind."""
    length: Term
    """Its length. Any will do with `feeds`, no dispersion, and positions in per cent."""
    velocity: Term | None = None
    """Speed of the liquid along it. Give this, or `feeds` and `volume`."""
    volume: Term | None = None
    """The volume of the liquid in it, without the packing."""
    feeds: tuple[Feed, ...] = ()
    """The streams that mix at its inlet."""
    dispersion: Term | None = None
    """Axial dispersion of mass (m^2/s); plug flow without one."""
    cells: int = Field(30, ge=4, le=200)
    """Number of finite volumes that the tube is divided into."""
    tanks: int | None = Field(None, ge=1, le=200)
    """Model it as this many equal stirred tanks in series instead."""
    species: dict[Name, Annotated[TubeSpecies, shorthand("initial")]] = {}
    """The species, by name."""
    energy: TubeEnergy | None = None
    """The energy balance; isothermal without one."""


def species_entries(reactor: StirredTank | Tubular) -> dict[str, Species]:
    """Those with an entry, then blank ones for those that only a reaction names."""
    blank = TubeSpecies() if isinstance(reactor, Tubular) else TankSpecies()
    reacting = [name for reaction in reactor.reactions for name, _, _ in reaction.participants]
    return {name: reactor.species.get(name, blank) for name in (*reactor.species, *reacting)}


def declared_units(reactor: Equations | StirredTank | Tubular, parameters: dict[str, Parameter]) -> dict[str, str]:
    """The unit of each state, parameter and named rate."""
    units = {name: parameter.unit for name, parameter in parameters.items()}
    if isinstance(reactor, Equations):
        return units | {name: state.unit for name, state in reactor.states.items()}
    built_in = {"T": "K", "V": "m^3", "T_jacket": "K", "T_solids": "K", "heat_release": "W"}
    built_in = {name: unit for name, unit in built_in.items() if name not in reactor.expressions}
    units |= {one.name: f"{reactor.concentration_unit}/s" for one in reactor.reactions if one.name}
    return built_in | units | dict.fromkeys(species_entries(reactor), reactor.concentration_unit)
