"""What every kind of reactor needs while its Model is being put together."""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import partial

import casadi as ca

from softsensor.config.reactor import Equations
from softsensor.config.states import State, Uncertain
from softsensor.config.units import conversion, parse_unit, split_quantity
from softsensor.errors import ConfigError, suggest
from softsensor.models.calibration import Curve, calibrated
from softsensor.models.constants import Constants
from softsensor.models.expressions import Scope, Value
from softsensor.models.model import Field
from softsensor.models.structure import Tube
from softsensor.models.written import Written
from softsensor.numerics.kernel import Symbolic

KNOWN_CHARGE = 0.05  # the widest sd, as a share of the largest concentration

_DEFAULT_SD = 0.2  # of the first guess
_DEFAULT_DRIFT = 0.05  # of that sd, in an hour


@dataclass(frozen=True)
class Balances:
    """What a kind of reactor contributes. Rows are the draft's states, in order, per second."""

    transport: Symbolic
    K: Symbolic
    rate_laws: list[Symbolic | None]
    reactions: list[str]
    rates: list[Symbolic]  # a symbol (cells,) that stands for each, in the unit that K takes
    rate_factors: list[Symbolic | None]
    tube: Tube | None = None


Recipe = Callable[[Written, Mapping[str, Field]], Field]
"""Reads a state's numbers from any config of the structure. It is given the states before it, by name."""


class Draft:
    """The names of a model. A kind of reactor adds its states, then takes a `scope` for its expressions.

    What is drafted serves every config of the same shape, so numbers enter only through a scope or a recipe.
    """

    def __init__(self, written: Written) -> None:
        self.config = config = written.config
        self.checked = not isinstance(config.reactor, Equations)
        self.constants = Constants(written.numbers)
        self.values: dict[str, Value] = {}
        self.states: dict[str, Symbolic] = {}
        self.disturbances: dict[str, Symbolic] = {}
        self.inputs: dict[str, Symbolic] = {}
        self.recipes: dict[str, Recipe] = {}
        self.positives: list[tuple[str, Symbolic, bool]] = []
        self.profiles: set[str] = set()
        """The names that have a value in every cell of a tube."""
        self.batch: dict[str, Symbolic] = {}
        self.starts: dict[str, Symbolic] = {}
        """These two by field, in its unit: the entries of `Structure.batch` and `Structure.start`."""
        self.written, self._fields = written, dict[str, Field]()
        self._keys = {name: f"reactor.expressions.{name}" for name in config.reactor.expressions}
        for name, parameter in config.parameters.items():
            key, recipe = f"parameters.{name}", partial(parameter_field, name)
            recipe(written, {})  # a mistake in it comes before those that follow from it
            if parameter.drift is None and parameter.signal is None:
                self.define(
                    name,
                    key,
                    self.constants.symbol(f"{key}.value", written.numbers.get(f"{key}.value", 0.0)),
                    parameter.unit,
                )
            else:
                self.disturbances[name], self.recipes[name] = ca.SX.sym(name), recipe
                self.define(name, key, self.disturbances[name], parameter.unit)
        true = {name: self._add_input(name) for name, signal in config.signals.items() if signal.measures is None}
        for name, parameter in config.parameters.items():
            if (tag := parameter.signal) is None:
                continue
            try:
                if tag not in true:
                    raise ValueError(f"{tag!r} is not an input. {suggest(tag, true)}")
                factor, shift = conversion(config.signals[tag].calibrated_unit, parameter.unit)
            except ValueError as error:
                raise ConfigError(f"parameters.{name}.signal", str(error)) from None
            self.batch[name] = factor * true[tag] + shift

    def _add_input(self, name: str) -> Symbolic:
        """Returns what its reading stands for."""
        signal, key = self.config.signals[name], f"signals.{name}"
        self.inputs[name] = value = ca.SX.sym(name)
        if signal.calibration:
            Curve(signal.calibration, f"{key}.calibration")  # checks it
            value = calibrated(signal.calibration, value, f"{key}.calibration")
        value = value - self.offset(name)
        self.define(name, key, value, signal.calibrated_unit)
        return value

    def offset(self, signal: str) -> Symbolic:
        """How much too high it reads: a number, or a disturbance."""
        if not (offset := self.config.signals[signal].offset).estimated:
            return self.constants.symbol(f"signals.{signal}.offset.value", offset.value)
        name = f"{signal} offset"
        self.disturbances[name], self.recipes[name] = ca.SX.sym(name), partial(_offset_field, signal)
        return self.disturbances[name]

    def define(self, name: str, key: str, symbolic: Symbolic, unit_text: str) -> Symbolic:
        """Name a value that is in `unit_text`. Returns it as expressions see it."""
        if name in self._keys:
            raise ConfigError(key, f"the name {name!r} is taken by {self._keys[name]}. Rename one of them.")
        self._keys[name] = key
        self.profiles |= set() if symbolic.is_scalar() else {name}
        self.values[name] = Value.of(symbolic, parse_unit(unit_text), checked=self.checked)
        return self.values[name].symbolic

    def add_state(self, recipe: Recipe, key: str, size: int = 1) -> Symbolic:
        """Returns the state as expressions see it."""
        field = recipe(self.written, self._fields)
        return self.define(field.name, key, self.add_unnamed_state(recipe, size), field.unit)

    def add_unnamed_state(self, recipe: Recipe, size: int = 1) -> Symbolic:
        """One that no expression can name. Returns it in its own unit."""
        field = recipe(self.written, self._fields)
        symbol = ca.SX.sym(field.name, size)
        self.states[field.name], self.recipes[field.name], self._fields[field.name] = symbol, recipe, field
        return symbol

    def fields(self) -> tuple[Field, ...]:
        return read_fields(self.sized_recipes, self.written)

    @property
    def sized_recipes(self) -> list[tuple[Recipe, int]]:
        """In the order of x."""
        return [(self.recipes[name], symbol.numel()) for name, symbol in (self.states | self.disturbances).items()]

    def start_at(self, name: str, spec: State, key: str, unit: str) -> None:
        """A first guess that is an expression of each batch's own numbers is worked out anew at every start."""
        if spec.initial is not None and split_quantity(spec.initial) is None:
            own = parse_unit(unit)
            value = self.scope().value(spec.initial, f"{key}.initial").symbolic
            if not self.constants.alone_in(value):
                self.starts[name] = (value - own.offset) / own.scale if self.checked else value

    def is_defined(self, name: str) -> bool:
        return name in self._keys

    def positive(self, term: Symbolic, key: str, *, or_zero: bool = False) -> Symbolic:
        """`term`, which each config must make positive if it is a constant."""
        if self.constants.alone_in(term):
            self.positives.append((key, term, or_zero))
        return term

    def scope(self, instead: Mapping[str, Value] | None = None) -> Scope:
        values = {**self.values, **(instead or {})}
        return Scope(values, self.config.reactor.expressions, self.constants, checked=self.checked)


def read_fields(recipes: Iterable[tuple[Recipe, int]], written: Written) -> tuple[Field, ...]:
    fields, start = dict[str, Field](), 0
    for recipe, size in recipes:
        field = replace(recipe(written, fields), start=start, size=size)
        fields[field.name], start = field, start + size
    return tuple(fields.values())


def parameter_field(name: str, written: Written, before: Mapping[str, Field]) -> Field:
    parameter = written.config.parameters[name]
    field = read_field(name, f"parameters.{name}", parameter, parameter.value, parameter.unit)
    if parameter.signal and parameter.drift is None:
        return replace(field, disturbance=True, role="batch", sd=0.0, drift=0.0)
    return replace(field, disturbance=True)


def _offset_field(signal: str, written: Written, before: Mapping[str, Field]) -> Field:
    offset, unit = written.config.signals[signal].offset, written.config.signals[signal].calibrated_unit
    unit = {"degC": "K", "degF": "delta_degF"}.get(unit, unit)
    numbers = offset.value, offset.sd, offset.drift / math.sqrt(3600), -math.inf, math.inf
    return Field(f"{signal} offset", unit, 0, 1, *numbers, guessed=True, disturbance=True, role="offset")


def check_first_guess(written: Written, text: str, key: str) -> None:
    try:
        written.at_first.value(text, f"{key}.initial")
    except ConfigError as error:
        advice = "A first guess is a number, or an expression of parameters. Give one a `signal` to read it from a tag."
        raise ConfigError(error.key, f"{error.problem} {advice}") from None


def first_guess(written: Written, spec: State, key: str, unit: str) -> str | None:
    """`spec.initial` as a quantity. An expression is taken at its parameters' values."""
    if spec.initial is None or split_quantity(spec.initial):
        return spec.initial
    own = parse_unit(unit)
    check_first_guess(written, spec.initial, key)
    number = written.at_first.constant(spec.initial, f"{key}.initial", own.dimension)
    return repr((number - own.offset) / own.scale if written.scope.checked else number)


def read_field(
    name: str,
    key: str,
    spec: Uncertain,
    initial: str | None,
    unit: str,
    *,
    lower: float = -math.inf,
    sd_of_zero: float = 1.0,
) -> Field:
    """A state or parameter with its numbers converted to `unit`. `lower` is its natural bound."""
    guess = 0.0 if initial is None else read_amount(initial, key, unit)
    sd = _DEFAULT_SD * abs(guess) or sd_of_zero if spec.sd is None else _spread(spec.sd, f"{key}.sd", unit, guess)
    drift = _DEFAULT_DRIFT * sd if spec.drift is None else _spread(spec.drift, f"{key}.drift", unit, guess)
    lower = lower if spec.min is None else read_amount(spec.min, f"{key}.min", unit)
    upper = math.inf if spec.max is None else read_amount(spec.max, f"{key}.max", unit)
    if initial is None:
        guess = min(max(guess, lower), upper)
    if not lower <= guess <= upper:
        raise ConfigError(key, f"{guess:g} is outside its bounds, {lower:g} to {upper:g}. Change it or them.")
    return Field(name, unit, 0, 1, guess, sd, drift / math.sqrt(3600), lower, upper, guessed=initial is not None)


def read_amount(text: str, key: str, unit: str, *, difference: bool = False) -> float:
    if (quantity := split_quantity(text)) is None:
        raise ConfigError(key, f'{text!r} is not a number. Write one like 0.5 or "0.5 {unit or "mol/L"}".')
    try:
        factor, shift = conversion(quantity[1] or unit, unit)
    except ValueError as error:
        raise ConfigError(key, str(error)) from None
    return quantity[0] * factor + (0.0 if difference else shift)


def _spread(text: str, key: str, unit: str, guess: float) -> float:
    number, given_unit = split_quantity(text) or (0.0, "")
    relative = given_unit == "%" != unit
    if relative and not guess:
        raise ConfigError(key, "a percentage of zero is zero. Give it as an amount.")
    spread = number / 100 * abs(guess) if relative else read_amount(text, key, unit, difference=True)
    if spread < 0:
        raise ConfigError(key, "cannot be negative.")
    return spread
