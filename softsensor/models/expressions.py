"""Expressions from a config, parsed as data into CasADi, with their dimensions checked."""

import ast
import math
import operator
import unicodedata
import warnings
from collections import Counter
from collections.abc import Callable, Mapping
from functools import reduce
from typing import NamedTuple

import casadi as ca

from softsensor.config.units import Dimension, Unit, describe, parse_unit, split_quantity
from softsensor.errors import ConfigError, suggest
from softsensor.models.constants import Constants
from softsensor.numerics.kernel import Symbolic

NUMBER: Dimension = frozenset()
_LONGEST = 4000

_OF_NUMBERS = {
    "exp": ca.exp,
    "log": ca.log,
    "ln": ca.log,
    "log10": ca.log10,
    "tanh": ca.tanh,
    "sin": ca.sin,
    "cos": ca.cos,
}
FUNCTIONS = (*_OF_NUMBERS, "sqrt", "abs", "min", "max")
_COMPARISONS: dict[type, Callable[[Symbolic, Symbolic], Symbolic]] = {
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
}


class Value(NamedTuple):
    """A scalar or a profile, in SI. The dimension is None where it is not checked, and for a bare zero."""

    symbolic: Symbolic
    dimension: Dimension | None

    @staticmethod
    def of(symbolic: Symbolic, unit: Unit, *, checked: bool) -> "Value":
        """Of something in `unit`. Where dimensions are not checked, it stays in that unit."""
        return Value(unit.to_si(symbolic), unit.dimension) if checked else Value(symbolic, None)


def product(*factors: tuple[Dimension, float]) -> Dimension:
    """The dimension of a product of (dimension, power) pairs."""
    powers: Counter[str] = Counter()
    for dimension, exponent in factors:
        powers.update({name: power * exponent for name, power in dimension})
    return frozenset((name, round(power, 6)) for name, power in powers.items() if round(power, 6))


class Scope:
    """The names that an expression may use. With `checked`, values are in SI and dimensions must agree."""

    def __init__(
        self,
        values: Mapping[str, Value],
        expressions: Mapping[str, str],
        constants: Constants | None = None,
        *,
        checked: bool,
    ) -> None:
        self._constants = constants or Constants({})
        natural = {"pi": Value(ca.SX(math.pi), NUMBER if checked else None)}
        if checked:
            natural["R"] = Value(ca.SX(8.314462618), parse_unit("J/mol/K").dimension)
        self._expressions = {_as_parsed(name): text for name, text in expressions.items()}
        self._values = {name: value for name, value in natural.items() if name not in self._expressions}
        self._values |= {_as_parsed(name): value for name, value in values.items()}
        self._resolving: list[str] = []
        self.checked = checked

    def value(self, text: str, key: str) -> Value:
        """A quantity such as "0.6 m", or an expression. Errors name `key`."""
        try:
            return self._quantity(text, key) or self._evaluate(parse(text))
        except ValueError as error:
            raise ConfigError(key, str(error)) from None
        except RecursionError:
            raise ConfigError(key, "is nested too deeply. Split it into named expressions.") from None

    def term(self, text: str | None, key: str, expected: Dimension) -> Symbolic:
        """`value` with its dimension enforced. A term that is left out is zero."""
        symbolic, dimension = self.value(text or "0", key)
        if dimension is not None and dimension != expected:
            raise ConfigError(
                key,
                f"{text!r} has the dimension of {describe(dimension)}, but {describe(expected)} is needed. "
                "Check the units of its numbers, parameters and signals.",
            )
        return symbolic

    def constant(self, text: str, key: str, expected: Dimension) -> float:
        symbolic = self._constants.build_in(self.term(text, key, expected))
        if not symbolic.is_scalar() or not symbolic.is_constant():
            raise ConfigError(key, "must be a constant. Use a number, or a parameter without a drift.")
        return float(symbolic)

    def _quantity(self, text: str, key: str) -> Value | None:
        number, unit_text = split_quantity(text) or (0.0, "")
        if (unit_text and not self.checked) or unit_text.startswith("if ") or not (number or unit_text):
            return None
        return Value.of(self._constants.symbol(key, number), parse_unit(unit_text), checked=self.checked)

    def _name(self, name: str) -> Value:
        if name in self._values:
            return self._values[name]
        if name not in self._expressions:
            raise ValueError(f"{name!r} is not defined. {suggest(name, [*self._values, *self._expressions])}")
        if name in self._resolving:
            raise ValueError(f"is defined in a circle: {' -> '.join([*self._resolving, name])}. Break it.")
        self._resolving.append(name)
        self._values[name] = self.value(self._expressions[name], f"reactor.expressions.{name}")
        self._resolving.pop()
        return self._values[name]

    def _evaluate(self, node: ast.expr) -> Value:
        match node:
            case ast.Constant(value=int() | float() as number) if abs(number) < 1e300:
                return Value(ca.SX(float(number)), NUMBER if self.checked and number else None)
            case ast.Name(id=name):
                return self._name(name)
            case ast.UnaryOp(op=ast.USub() | ast.UAdd() as sign, operand=operand):
                symbolic, dimension = self._evaluate(operand)
                return Value(-symbolic if isinstance(sign, ast.USub) else symbolic, dimension)
            case ast.BinOp(op=ast.Add() | ast.Sub() | ast.Mult() | ast.Div() | ast.Pow()):
                left, right = self._evaluate(node.left), self._evaluate(node.right)
                return _arithmetic(node, left, self._built_in(right) if isinstance(node.op, ast.Pow) else right)
            case ast.Call(func=ast.Name(id=name), args=arguments, keywords=[]):
                return _call(node, name, arguments, self._evaluate)
            case ast.IfExp(test=test, body=body, orelse=otherwise):
                a, b = self._evaluate(body), self._evaluate(otherwise)
                choice = self._built_in(self._evaluate(test)).symbolic
                return Value(ca.if_else(choice, a.symbolic, b.symbolic), _same(node, a, b))
        return self._built_in(Value(self._condition(node), NUMBER if self.checked else None))

    def _built_in(self, value: Value) -> Value:
        """A constant exponent or condition decides the form of the equations."""
        return value._replace(symbolic=self._constants.build_in(value.symbolic))

    def _condition(self, node: ast.expr) -> Symbolic:
        match node:
            case ast.UnaryOp(op=ast.Not(), operand=operand):
                return ca.logic_not(self._evaluate(operand).symbolic)
            case ast.BoolOp(op=junction, values=operands):
                join = ca.logic_and if isinstance(junction, ast.And) else ca.logic_or
                return reduce(join, [self._evaluate(operand).symbolic for operand in operands])
            case ast.Compare(left=left, ops=tests, comparators=rest) if all(type(t) in _COMPARISONS for t in tests):
                sides = [self._evaluate(side) for side in (left, *rest)]
                _same(node, *sides)
                pairs = zip(tests, sides, sides[1:], strict=False)
                return reduce(ca.logic_and, [_COMPARISONS[type(t)](a.symbolic, b.symbolic) for t, a, b in pairs])
        raise ValueError(
            f"{_shown(node)} is not allowed in an expression. Use numbers, names, + - * / ^, comparisons, "
            f"'a if condition else b' and the functions {', '.join(FUNCTIONS)}."
        )


def _as_parsed(name: str) -> str:
    """Python's parser folds look-alike letters, such as the two µ."""
    return unicodedata.normalize("NFKC", name)


def parse(text: str) -> ast.expr:
    if len(text) > _LONGEST:
        raise ValueError(f"is longer than {_LONGEST} characters. Split it into named expressions.")
    try:
        with warnings.catch_warnings(action="ignore"):
            return ast.parse(" ".join(text.replace("^", "**").split()), mode="eval").body
    except (SyntaxError, MemoryError):
        raise ValueError(
            f"cannot read {text!r}. Check its brackets, write * for every product, "
            "and put a number that has a unit under [parameters]."
        ) from None


def _shown(node: ast.expr) -> str:
    return repr(ast.unparse(node).replace(" ** ", "^"))


def _same(node: ast.expr, *values: Value) -> Dimension | None:
    dimensions = list(dict.fromkeys(value.dimension for value in values if value.dimension is not None))
    if len(dimensions) > 1:
        raise ValueError(
            f"{_shown(node)} has {describe(dimensions[0])} where it needs {describe(dimensions[1])}. "
            "Put each number that has a unit under [parameters], with its unit."
        )
    return dimensions[0] if dimensions else None


def _arithmetic(node: ast.BinOp, a: Value, b: Value) -> Value:
    if isinstance(node.op, ast.Add | ast.Sub):
        total = a.symbolic + b.symbolic if isinstance(node.op, ast.Add) else a.symbolic - b.symbolic
        return Value(total, _same(node, a, b))
    if isinstance(node.op, ast.Pow):
        return _power(node, a, b)
    divides = isinstance(node.op, ast.Div)
    result = a.symbolic / b.symbolic if divides else a.symbolic * b.symbolic
    if a.dimension is None or b.dimension is None:
        return Value(result, None)
    return Value(result, product((a.dimension, 1), (b.dimension, -1 if divides else 1)))


def _power(node: ast.expr, base: Value, exponent: Value) -> Value:
    _same(node, exponent, Value(1, NUMBER))
    result = base.symbolic**exponent.symbolic
    if not base.dimension:
        return Value(result, base.dimension)
    if not exponent.symbolic.is_constant():
        raise ValueError(f"{_shown(node)} raises a unit to a varying power. Divide by a reference value first.")
    return Value(result, product((base.dimension, float(exponent.symbolic))))


def _call(node: ast.expr, name: str, arguments: list[ast.expr], evaluate: Callable[[ast.expr], Value]) -> Value:
    if name not in FUNCTIONS:
        raise ValueError(f"{name!r} is not an allowed function. {suggest(name, FUNCTIONS)}")
    values = [evaluate(argument) for argument in arguments]
    if name in ("min", "max"):
        if len(values) < 2:
            raise ValueError(f"{name} takes two or more values, as in {name}(a, b).")
        extreme = reduce(ca.fmin if name == "min" else ca.fmax, [value.symbolic for value in values])
        return Value(extreme, _same(node, *values))
    if len(values) != 1:
        raise ValueError(f"{name} takes one value, as in {name}(a).")
    (value,) = values
    if name == "abs":
        return Value(ca.fabs(value.symbolic), value.dimension)
    if name == "sqrt":
        return _power(node, value, Value(ca.SX(0.5), NUMBER))
    _same(node, value, Value(1, NUMBER))
    return Value(_OF_NUMBERS[name](value.symbolic), value.dimension)
