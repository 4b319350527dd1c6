"""What pint takes a unit to mean.

Loading pint costs as much as replaying a day, so its answers are kept in the user's cache folder. It is loaded only
for a unit that is new on this machine, or where there is no such folder.
"""

import atexit
import os
from contextlib import suppress
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

from platformdirs import user_cache_path
from pydantic import TypeAdapter

_MOST_KEPT = 1000


class Meaning(NamedTuple):
    zero: float  # 0 of the unit, in SI
    one: float  # 1 of it
    powers: dict[str, float]  # by base dimension


_ANSWERS = TypeAdapter(dict[str, Meaning])


def meaning(text: str) -> Meaning | None:
    """None for text that is no unit."""
    answers = _answers()
    if text not in answers:
        registry = _registry()
        try:
            unit = registry.parse_units(text)
            zero, one = (float(registry.Quantity(v, unit).to_base_units().magnitude) for v in (0.0, 1.0))
        except Exception:  # pint lets its tokenizer's and evaluator's errors through
            return None
        answers[text] = Meaning(zero, one, {name: float(power) for name, power in unit.dimensionality.items()})
    return answers[text]


@cache
def _registry() -> Any:
    import pint

    registry: Any = pint.UnitRegistry()
    registry.define("lpm = liter / minute")
    atexit.register(_keep_answers)
    return registry


def _file() -> Path:
    return user_cache_path("softsensor") / f"units-1-pint-{version('pint')}.json"


@cache
def _answers() -> dict[str, Meaning]:
    try:
        return _ANSWERS.validate_json(_file().read_bytes())
    except (OSError, ValueError, RuntimeError):  # the last is for an account without a home
        return {}


def _keep_answers() -> None:
    with suppress(OSError, RuntimeError):
        file = _file()
        file.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        partial = file.with_suffix(f".{os.getpid()}")
        partial.write_bytes(_ANSWERS.dump_json(dict(list(_answers().items())[-_MOST_KEPT:])))
        partial.replace(file)
