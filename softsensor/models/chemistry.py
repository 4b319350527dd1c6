"""Species, reactions and feeds: what tanks and tubes have in common. Everything here is in SI."""

from dataclasses import dataclass
from functools import partial

import casadi as ca

from softsensor.config.reactor import StirredTank, Tubular, species_entries
from softsensor.config.units import Dimension, dimension, parse_unit, split_quantity
from softsensor.errors import ConfigError, suggest
from softsensor.models.draft import Draft
from softsensor.models.expressions import Scope
from softsensor.models.mixture import Mixture
from softsensor.models.species import charge, species_field
from softsensor.models.values import NUMBER, product
from softsensor.numerics.kernel import Symbolic, flat


@dataclass(frozen=True)
class Stream:
    flow: Symbolic
    concentrations: Symbolic  # (species,)
    temperature: Symbolic


class Chemistry:
    """Adds the species to a draft as states, and reads the reactions between them."""

    def __init__(self, reactor: StirredTank | Tubular, draft: Draft, cells: int = 1) -> None:
        self.reactor, self.cells, self._config = reactor, cells, draft.config
        self.unit = parse_unit(reactor.concentration_unit)
        self.rate_dimension = product((self.unit.dimension, 1), (dimension("s"), -1))
        self.species = species_entries(reactor)
        Mixture(draft.config, draft.scope()).check()
        self.concentrations = {
            name: draft.add_state(partial(species_field, name), f"reactor.species.{name}", cells)
            for name in self.species
        }
        if not self.species and not reactor.energy:
            raise ConfigError("reactor.reactions", 'nothing to estimate. Add one, such as { equation = "A -> B" }.')
        if any(one.initial and not split_quantity(one.initial) for one in self.species.values()):
            for name, first in charge(draft.written, draft.scope()).items():
                if not draft.constants.alone_in(first):
                    draft.starts[name] = first / self.unit.scale
        self.rates = [ca.SX.sym("r", cells) for _ in reactor.reactions]

    @property
    def equations(self) -> list[str]:
        return [reaction.equation for reaction in self.reactor.reactions]

    def per_amount(self, unit: str) -> Dimension:
        """`unit` per mole, or per whatever the concentrations count."""
        return product((dimension(unit), 1), (dimension("m^3"), -1), (self.unit.dimension, -1))

    def stoichiometry(self, scope: Scope) -> Symbolic:
        """ν: (species, reactions)."""
        nu, rows = ca.SX(len(self.species), len(self.equations)), list(self.species)
        for j, reaction in enumerate(self.reactor.reactions):
            for name, sign, coefficient in reaction.participants:
                key = f"reactor.reactions.{j}.equation"
                nu[rows.index(name), j] += sign * uniform(scope, coefficient, key, NUMBER)
        return nu

    def rate_laws(self, scope: Scope) -> list[Symbolic | None]:
        """(cells,) per reaction, or None."""
        return [
            None
            if reaction.rate is None
            else ca.SX.ones(self.cells) * scope.term(reaction.rate, f"reactor.reactions.{j}.rate", self.rate_dimension)
            for j, reaction in enumerate(self.reactor.reactions)
        ]

    def rate_factors(self, scope: Scope) -> list[Symbolic | None]:
        """(cells,) per reaction, or None."""
        return [
            ca.SX.ones(self.cells) * scope.value(text, f"reactor.reactions.{j}.proportional_to").symbolic
            if (text := reaction.proportional_to)
            else None
            for j, reaction in enumerate(self.reactor.reactions)
        ]

    def carried(self, scope: Scope, given: dict[str, tuple[str, str]], density: tuple[str, str] | None) -> Symbolic:
        """What a stream holds, from each species' (text, key): (species,)."""
        for name in given.keys() - self.species:
            raise ConfigError(given[name][1], f"no such species. {suggest(name, self.species)}")
        contents = Mixture(self._config, scope, density).read(given)
        return flat(*(_scalar(contents[name], given[name][1]) if name in given else 0 for name in self.species))

    def streams(self, scope: Scope) -> list[Stream]:
        streams = []
        for i, feed in enumerate(self.reactor.feeds):
            key = f"reactor.feeds.{i}"
            given = {name: (text, f"{key}.concentrations.{name}") for name, text in feed.concentrations.items()}
            carried = self.carried(scope, given, (feed.density, f"{key}.density") if feed.density else None)
            if self.reactor.energy and feed.temperature is None:
                advice = 'the energy balance needs it. Give a signal or one like "25 degC".'
                raise ConfigError(f"{key}.temperature", advice)
            flow = uniform(scope, feed.flow, f"{key}.flow", dimension("m^3/s"))
            streams.append(
                Stream(flow, carried, uniform(scope, feed.temperature, f"{key}.temperature", dimension("K")))
            )
        return streams

    def source(self, scope: Scope, name: str) -> Symbolic:
        return scope.term(self.species[name].source, f"reactor.species.{name}.source", self.rate_dimension)

    def heats(self, scope: Scope) -> Symbolic:
        """ΔH: (1, reactions)."""
        heats = ca.SX(1, len(self.equations))
        for j, reaction in enumerate(self.reactor.reactions):
            key = f"reactor.reactions.{j}.heat"
            if reaction.heat is None:
                raise ConfigError(key, 'the energy balance needs it. Give one like "-40 kJ/mol", or 0.')
            heats[j] = uniform(scope, reaction.heat, key, self.per_amount("J"))
        return heats


def uniform(scope: Scope, text: str | None, key: str, expected: Dimension) -> Symbolic:
    """A term that may not vary along a tube."""
    return _scalar(scope.term(text, key, expected), key)


def _scalar(term: Symbolic, key: str) -> Symbolic:
    if not term.is_scalar():
        raise ConfigError(key, "cannot vary along the tube. Use only parameters and input signals in it.")
    return term
