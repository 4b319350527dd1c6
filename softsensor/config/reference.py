"""Writes the config reference from the schema, so that the two cannot drift apart."""

import inspect
import json
import math
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any, Literal, get_args, get_origin

from pydantic import BaseModel
from pydantic.fields import FieldInfo

from softsensor.config.base import Secret
from softsensor.config.docstrings import docstrings
from softsensor.config.schema import Config
from softsensor.errors import joined

_INTRODUCTION = """# Config reference

Every key, generated from the schema by `make docs`. [Describing a reactor](../start/reactor.md) has examples.

A *duration* is written like `"30 s"` or `"24 h"`; a bare number is seconds. A *quantity* is a number, with or
without a unit. An *expression* is a quantity or a formula. A *secret* is `{ env = "NAME" }` or `{ file = "PATH" }`.
Relative paths start at the config's folder. `--set dotted.key=value` replaces any value for one command.
"""
_PLAIN_TYPES: dict[object, str] = {
    bool: "true or false", int: "whole number", float: "number", str: "text", Path: "path", Secret: "secret",
}  # fmt: skip


def reference() -> str:
    return _INTRODUCTION + "".join(_sections(Config, "", "", {}))


def _sections(table: type[BaseModel], path: str, kind: str, seen: dict[object, str]) -> Iterator[str]:
    """`seen` has the heading under which each table, and each row that a table may inherit, first stood."""
    fields = {field.alias or name: field for name, field in table.model_fields.items()}
    if path == "reactor":
        kind = f" (kind {get_args(fields['kind'].annotation)[0]})"
    heading = f"`{path}`{kind}" if path else "Top level"
    if table in seen:
        yield f"\n## {heading}\n\nThe same keys as {seen[table]}.\n"
        return
    seen[table] = heading
    yield f"\n## {heading}\n\n{_one_line(table.__doc__)}\n"
    rows = _rows(table, fields)
    places = {key: seen.setdefault((_owner(table, key), row), heading) for key, row in rows.items()}
    own = [key for key in rows if places[key] == heading]
    if own:
        yield "\n| key | type | default | meaning |\n| --- | --- | --- | --- |\n" + "".join(rows[key] for key in own)
    for place in dict.fromkeys(place for place in places.values() if place != heading):
        keys = joined([f"`{key}`" for key in rows if places[key] == place])
        yield f"\nIt {'also ' if own else ''}takes {keys}, as under {place}.\n"
    for key in own:
        for inner, inner_path in _tables(fields[key].annotation, f"{path}.{key}".lstrip(".")):
            yield from _sections(inner, inner_path, kind, seen)


def _rows(table: type[BaseModel], fields: dict[str, FieldInfo]) -> dict[str, str]:
    meanings, rows = docstrings(table), {}
    for key, field in fields.items():
        type_name = field.title or _type_name(field.annotation)
        rows[key] = f"| `{key}` | {type_name} | {_default(field, type_name)} | {_one_line(meanings.get(key))} |\n"
    return rows


def _owner(table: type[BaseModel], key: str) -> type:
    """The class that declares it."""
    return next((one for one in table.__mro__ if key in inspect.get_annotations(one)), table)


def _tables(annotation: Any, path: str) -> Iterator[tuple[type[BaseModel], str]]:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel) and annotation is not Secret:
        yield annotation, path
    suffix = {dict: ".NAME", tuple: ".N"}.get(get_origin(annotation), "")
    for argument in get_args(annotation):
        yield from _tables(argument, path + suffix)


def _type_name(annotation: Any) -> str:
    origin, arguments = get_origin(annotation), get_args(annotation)
    if origin is Annotated:
        titles = [extra.title for extra in arguments[1:] if isinstance(extra, FieldInfo) and extra.title]
        return titles[0] if titles else _type_name(arguments[0])
    if origin is Literal:
        return " or ".join(f"`{json.dumps(choice)}`" for choice in arguments)
    if origin in (dict, tuple, list):
        return "table" if origin is dict else "list"
    if arguments:
        return " or ".join(dict.fromkeys(_type_name(one) for one in arguments if one is not type(None)))
    return _PLAIN_TYPES.get(annotation) or ("table" if issubclass(annotation, BaseModel) else "date and time")


def _default(field: FieldInfo, type_name: str) -> str:
    value = field.default
    if field.is_required():
        return "required"
    if value is None or isinstance(value, BaseModel) or value in ("", (), {}) or field.default_factory:
        return ""
    if type_name.startswith("duration"):
        size, unit = next(((s, u) for s, u in ((86400, "d"), (3600, "h"), (60, "min")) if value >= s), (1, "s"))
        value = f"{value / size:g} {unit}" if math.isfinite(value) else "never"
    return f"`{json.dumps(value, default=str)}`"


def _one_line(text: str | None) -> str:
    return " ".join((text or "").split()).replace("|", "\\|")


if __name__ == "__main__":
    sys.stdout.buffer.write(reference().encode())
