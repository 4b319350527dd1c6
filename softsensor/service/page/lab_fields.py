"""From the JSON of a request to what it asks of the lab book."""

from collections.abc import Mapping, Sequence
from typing import Any

from aiohttp import web

from softsensor.config.schema import Config
from softsensor.errors import joined, suggest
from softsensor.journal.lab_acts import Action
from softsensor.service.lab.requests import Change, Entry, Note
from softsensor.service.page.api import refusal, time_in
from softsensor.service.page.typed import read_number, read_text

_LONGEST = {"who": 80, "sample": 80, "comment": 500}  # characters


async def fields_of(request: web.Request) -> dict[str, Any]:
    try:
        fields = await request.json()
    except (ValueError, LookupError, RecursionError, ConnectionError, web.RequestPayloadError):
        fields = None
    if not isinstance(fields, dict):
        raise refusal(web.HTTPBadRequest, 'Send a JSON object, such as one with "signal", "value" and "time".')
    return fields


def entry(fields: Mapping[str, Any], config: Config, address: str) -> Entry:
    """One with a single `signal` is from a program, which cannot answer a question."""
    is_single = "values" not in fields
    _check_keys(fields, ["signal", "value", "time"] if is_single else ["values", "time"], [*_LONGEST, "sure"])
    if is_single:
        values = {_signal(fields["signal"], config): _number(fields["value"], "value")}
    elif isinstance(fields["values"], dict) and fields["values"]:
        values = {_signal(name, config): _number(typed, name) for name, typed in fields["values"].items()}
    else:
        raise refusal(web.HTTPBadRequest, "values: give a value for at least one lab signal.")
    time, sure = time_in(fields, "time", config.timezone), _sure(fields, is_single)
    return Entry(time, values, _text(fields, "sample"), _note(fields, address), sure)


def change(action: Action, fields: Mapping[str, Any], config: Config, address: str) -> Change:
    optional = ["value", "new_time", "sure"] if action == Action.CORRECTED else []
    _check_keys(fields, ["signal", "time", "who", "comment"], optional)
    if not (note := _note(fields, address)).who or not note.comment:
        raise refusal(web.HTTPBadRequest, "Say who you are, and why you change this result.")
    return Change(
        action,
        _signal(fields["signal"], config),
        time_in(fields, "time", config.timezone),
        note,
        _number(fields["value"], "value") if "value" in fields else None,
        time_in(fields, "new_time", config.timezone) if "new_time" in fields else None,
        _sure(fields, False),
    )


def _check_keys(fields: Mapping[str, Any], needed: Sequence[str], optional: Sequence[str]) -> None:
    if not {*needed} <= fields.keys() <= {*needed, *optional}:
        listed = [joined(f'"{key}"' for key in keys) if keys else "" for keys in (needed, optional)]
        besides = f", perhaps {listed[1]}" if optional else ""
        raise refusal(web.HTTPBadRequest, f"Send a JSON object with {listed[0]}{besides}, and nothing else.")


def _signal(name: Any, config: Config) -> str:
    if name not in (labs := [name for name, signal in config.signals.items() if signal.lab]):
        raise refusal(web.HTTPBadRequest, f"signal: is not a lab signal. {suggest(str(name), labs)}")
    return name


def _number(typed: object, key: str) -> float:
    try:
        return read_number(typed)
    except ValueError as error:
        raise refusal(web.HTTPBadRequest, f"{key}: {error}") from None


def _text(fields: Mapping[str, Any], key: str) -> str:
    try:
        return read_text(fields.get(key, ""), _LONGEST[key])
    except ValueError as error:
        raise refusal(web.HTTPBadRequest, f"{key}: {error}") from None


def _note(fields: Mapping[str, Any], address: str) -> Note:
    return Note(_text(fields, "who"), _text(fields, "comment"), address)


def _sure(fields: Mapping[str, Any], default: bool) -> bool:
    if not isinstance(sure := fields.get("sure", default), bool):
        raise refusal(web.HTTPBadRequest, "sure: write true or false, without quotes.")
    return sure
