import contextlib
import math

import casadi as ca
import pytest
from hypothesis import given
from hypothesis import strategies as st

from softsensor.config.units import parse_unit
from softsensor.errors import ConfigError
from softsensor.models.expressions import Scope
from softsensor.models.values import Value


def scope(**expressions):
    units = {"a": (2, ""), "c": (3, "mol/m^3"), "T": (300, "K"), "E": (8314.462618, "J/mol")}
    values = {name: Value(ca.SX(number), parse_unit(unit).dimension) for name, (number, unit) in units.items()}
    return Scope(values, expressions, checked=True)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("-a^2 * 3", -12),
        ("2 * a^3^0", 4),
        ("exp(-E / (R * T))", math.exp(-1000 / 300)),
        ("max(c, 0, 2 * c) / sqrt(c * c)", 2),
        ("1 if 1 < a <= 2 and not a == 3 else 5", 1),
        ("25 degC", 298.15),
        ("0.5 1/h", 0.5 / 3600),
        ("1 / a", 0.5),
    ],
)
def test_values(text, expected):
    assert float(scope().value(text, "key").symbolic) == pytest.approx(expected)


def test_named_expressions_come_in_any_order():
    assert float(scope(first="second + 1", second="a * 2").value("first", "key").symbolic) == 5


@pytest.mark.parametrize(
    ("text", "problem"),
    [
        ("c + 1", "where it needs"),
        ("exp(T)", "where it needs"),
        ("open('x')", "not an allowed function"),
        ("a.__class__", "not allowed"),
        ("[a for a in c]", "not allowed"),
        ("lambda: 1", "not allowed"),
        ("'text'", "not allowed"),
        ("loop", "in a circle: loop -> back -> loop"),
        ("-" * 3000 + "a", "nested too deeply|cannot read"),
    ],
)
def test_refusals(text, problem):
    with pytest.raises(ConfigError, match=problem):
        scope(loop="back", back="loop").value(text, "key")


def test_a_tower_of_powers_does_not_hang():
    assert float(scope().value("9^9^9^9", "key").symbolic) == math.inf


@given(st.lists(st.sampled_from([*"ac T0912.+-*/^(),<=[]'\0", "exp", "min", " if ", " else ", "e999"]), max_size=12))
def test_any_text_gives_a_value_or_a_config_error(parts):
    with contextlib.suppress(ConfigError):
        assert scope().value("".join(parts), "key").symbolic.is_scalar()
