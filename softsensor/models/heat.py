"""The temperature, and all that exchanges heat with the liquid. Everything here is in SI.

    into the liquid   wall·(T_jacket − T) + loss·(T_room − T) + transfer·(T_solids − T)
    the jacket        C·dT_jacket/dt = F·cp·(T_in − T_jacket) + wall·(T − T_jacket) + loss·(T_room − T_jacket) + power
    the solids        C·dT_solids/dt = transfer·(T − T_solids)

Solids without a `transfer` have the liquid's temperature, and add their heat capacity to its own.
"""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import casadi as ca

from softsensor.config.heat import Energy
from softsensor.config.states import State
from softsensor.config.units import dimension, split_quantity
from softsensor.errors import ConfigError
from softsensor.models.chemistry import uniform
from softsensor.models.draft import Draft
from softsensor.models.expressions import Scope
from softsensor.models.model import Field
from softsensor.models.recipes import first_guess, read_field
from softsensor.models.species import vessel
from softsensor.models.values import product
from softsensor.models.written import Written
from softsensor.numerics.kernel import Symbolic, flat

_KEY = "reactor.energy"
_ROOM_TEMPERATURE = 298.15
_COLDEST_BARE = 200.0  # K; less was surely meant in degrees Celsius
_FIRST_SD = {"T": "5", "T_jacket": "5", "T_solids": "1"}  # K; a fifth of an absolute temperature would be far too wide


def temperature_field(written: Written, before: Mapping[str, Field], name: str = "T") -> Field:
    energy = vessel(written).energy
    assert energy is not None
    part = name.partition("_")[2]
    spec: State = getattr(energy, part) if part else energy
    key = f"{_KEY}.{part}" if part else _KEY
    for setting, text in {"initial": spec.initial, "max": spec.max}.items():
        number, unit = split_quantity(text or "") or (_ROOM_TEMPERATURE, "")
        if not unit and number < _COLDEST_BARE:
            raise ConfigError(f"{key}.{setting}", f'a bare number is in kelvin. Write "{text} degC" or "{text} K".')
    spec = spec.model_copy(update={"sd": spec.sd or _FIRST_SD[name]})
    field = read_field(name, key, spec, first_guess(written, spec, key, "K"), "K", lower=0.0)
    usual = before["T"].initial if "T" in before and part else _ROOM_TEMPERATURE
    return field if field.guessed else replace(field, initial=min(max(usual, field.lower), field.upper))


def mixture_heat_capacity(energy: Energy, draft: Draft) -> Symbolic:
    """ρ·Cp in J/m³/K."""
    key, scope = f"{_KEY}.heat_capacity", draft.scope()
    if energy.heat_capacity is None:
        raise ConfigError(key, 'is missing. Give it per volume, such as "4.18 kJ/L/K", or per mass with a density.')
    per_mass = scope.value(energy.heat_capacity, key).dimension == dimension("J/kg/K")
    if energy.density is None and not per_mass:
        return draft.positive(uniform(scope, energy.heat_capacity, key, dimension("J/m^3/K")), key)
    text, place = (
        (energy.density, f"{_KEY}.density") if energy.density else (vessel(draft.written).density, "reactor.density")
    )
    if text is None:
        raise ConfigError(f"{_KEY}.density", "is missing, and a heat capacity per mass needs it. Give one.")
    density = draft.positive(uniform(scope, text, place, dimension("kg/m^3")), place)
    return density * draft.positive(uniform(scope, energy.heat_capacity, key, dimension("J/kg/K")), key)


class Surroundings:
    """Adds the states of a jacket and of solids to a draft that has T.

    What it gives is for the whole of a tank, or `per_volume` of liquid along a tube. `volume` is None if unknown.
    """

    def __init__(self, energy: Energy, draft: Draft, volume: Symbolic | None, *, per_volume: bool) -> None:
        self._energy, self._draft, self._volume, self._per_volume = energy, draft, volume, per_volume
        self._T = T = draft.values["T"].symbolic
        _check(energy)
        self._jacket = self._add("jacket", energy.jacket, ca.sum1(T) / T.numel()) if energy.jacket else None
        self._solids = self._add("solids", energy.solids, T) if energy.solids and energy.solids.transfer else None

    def _add(self, part: str, spec: State, start: Symbolic) -> Symbolic:
        name, key = f"T_{part}", f"{_KEY}.{part}"
        state = self._draft.add_state(partial(temperature_field, name=name), key, start.numel())
        self._draft.start_at(name, spec, key, "K")
        if spec.initial is None:
            self._draft.starts[name] = start
        return state

    def gained(self, scope: Scope) -> Symbolic:
        """The heat that enters the liquid: (cells,)."""
        heat = self._through_wall(scope)
        if self._energy.loss:
            heat += self._sized(scope, self._energy.loss, "loss", "W/K") * (self._room(scope) - self._T)
        return heat if self._solids is None else heat + self._from_solids(scope)

    def liquids_share(self, scope: Scope, rho_cp: Symbolic) -> Symbolic:
        """Of the heat capacity that is at the liquid's temperature."""
        if self._energy.solids is None or self._solids is not None:
            return ca.SX(1)
        liquid = rho_cp if self._per_volume else rho_cp * self._volume
        return liquid / (liquid + self._solids_capacity(scope))

    def slopes(self, scope: Scope) -> Symbolic:
        """Of the states that were added, in K/s."""
        jacket = [] if self._jacket is None else [self._jacket_slope(scope)]
        solids = [] if self._solids is None else [-self._from_solids(scope) / self._solids_capacity(scope)]
        return flat(*jacket, *solids)

    def _through_wall(self, scope: Scope) -> Symbolic:
        beyond = self._jacket
        if beyond is None:
            beyond = scope.term(self._energy.jacket_temperature, f"{_KEY}.jacket_temperature", dimension("K"))
        return self._sized(scope, self._energy.wall, "wall", "W/K") * (beyond - self._T)

    def _from_solids(self, scope: Scope) -> Symbolic:
        assert self._energy.solids is not None
        return self._sized(scope, self._energy.solids.transfer, "solids.transfer", "W/K") * (self._solids - self._T)

    def _solids_capacity(self, scope: Scope) -> Symbolic:
        assert self._energy.solids is not None
        text, key = self._energy.solids.heat_capacity, f"{_KEY}.solids.heat_capacity"
        if not (written := scope.value(text, key).symbolic).is_zero() or self._solids is not None:
            self._draft.positive(written, key)
        return self._sized(scope, text, "solids.heat_capacity", "J/K")

    def _jacket_slope(self, scope: Scope) -> Symbolic:
        jacket, T = self._energy.jacket, self._jacket
        assert jacket is not None

        def term(name: str, unit: str) -> Symbolic:
            return uniform(scope, getattr(jacket, name), f"{_KEY}.jacket.{name}", dimension(unit))

        heat = -self._through_wall(scope)
        if self._per_volume:
            heat = ca.sum1(heat) / heat.numel() * self._known_volume("a jacket")
        by_mass = scope.value(jacket.flow or "0", f"{_KEY}.jacket.flow").dimension == dimension("kg/s")
        if jacket.flow:
            flow, cp = term("flow", "kg/s" if by_mass else "m^3/s"), "J/kg/K" if by_mass else "J/m^3/K"
            heat += ca.fmax(flow, 0) * term("coolant_heat_capacity", cp) * (term("inlet_temperature", "K") - T)
        loss = self._draft.positive(term("loss", "W/K"), f"{_KEY}.jacket.loss", or_zero=True)
        heat += term("power", "W") + loss * (self._room(scope) - T)
        return heat / self._draft.positive(term("heat_capacity", "J/K"), f"{_KEY}.jacket.heat_capacity")

    def _room(self, scope: Scope) -> Symbolic:
        return uniform(scope, self._energy.room_temperature, f"{_KEY}.room_temperature", dimension("K"))

    def _sized(self, scope: Scope, text: str | None, name: str, unit: str) -> Symbolic:
        """A term that may be written in `unit`, or in that per volume of liquid."""
        key, whole = f"{_KEY}.{name}", dimension(unit)
        each = product((whole, 1), (dimension("m^3"), -1))
        value = scope.value(text or "0", key)
        self._draft.positive(value.symbolic, key, or_zero=True)
        if self._per_volume and value.dimension == whole:
            return value.symbolic / self._known_volume(f"{key} in {unit}")
        if not self._per_volume and value.dimension == each:
            return value.symbolic * self._volume
        return scope.term(text, key, each if self._per_volume else whole)

    def _known_volume(self, need: str) -> Symbolic:
        if self._volume is None:
            raise ConfigError("reactor.volume", f"is missing, and {need} needs it. Give the volume of the liquid.")
        return self._volume


def _check(energy: Energy) -> None:
    jacket = energy.jacket
    if jacket and energy.jacket_temperature:
        raise ConfigError(f"{_KEY}.jacket_temperature", "the jacket's own balance gives it. Remove one of the two.")
    if jacket and energy.wall is None:
        raise ConfigError(f"{_KEY}.wall", 'is missing, and a jacket needs it. Give UA, such as "5 kW/K".')
    if not jacket and (energy.wall is None) != (energy.jacket_temperature is None):
        raise ConfigError(_KEY, "give both wall and jacket_temperature, or neither if adiabatic.")
    if jacket and (jacket.flow is None) != (jacket.inlet_temperature is None):
        raise ConfigError(f"{_KEY}.jacket", "give both flow and inlet_temperature, or neither if nothing flows.")
    if (energy.loss or (jacket and jacket.loss)) and energy.room_temperature is None:
        advice = 'is missing, and a loss needs it. Give a signal or one like "20 degC".'
        raise ConfigError(f"{_KEY}.room_temperature", advice)
