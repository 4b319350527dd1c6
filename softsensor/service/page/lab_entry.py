"""Lab results that are typed in, or sent by HTTP."""

import asyncio
import hmac
import logging
from typing import Any

from aiohttp import web

from softsensor.charts.rendering import local
from softsensor.config.schema import Config
from softsensor.errors import suggest
from softsensor.samples import iso_time
from softsensor.service.daemon import Daemon
from softsensor.service.page.api import refusal, time_in, unit_of
from softsensor.service.page.typed import read_number

log = logging.getLogger(__name__)

LARGEST_BODY = 4096  # bytes
_PATIENCE = 20.0  # s
_REFUSALS = {
    "duplicate": "This result is already in.",
    "out_of_range": "The value is outside the signal's min and max. Check it, and its unit.",
    "too_late": "The sampling time is before the unit started, or longer ago than its window. Check the date.",
    "from_the_future": "The sampling time is in the future. Check the date and the time zone.",
    "no_time": "The unit follows the data's clock, and has had no data yet.",
    "queue_full": "The unit has too many readings waiting. Try again.",
}


class LabEntry:
    def __init__(self, daemon: Daemon) -> None:
        self._daemon = daemon
        self._one_at_a_time = asyncio.Lock()  # or one result's refusal could be told to another's sender

    async def post(self, request: web.Request) -> web.Response:
        config = self._daemon.configs[unit_of(request, self._daemon)]
        self._admit(request, config.name)
        signal, value, sampled_at = _result(await _fields(request), config)
        try:
            async with asyncio.timeout(_PATIENCE), self._one_at_a_time:
                reason = await self._daemon.submit_lab(config.name, signal, value, sampled_at)
        except TimeoutError:
            problem = "The observers are busy, so the result is not confirmed. Send it again: it counts only once."
            raise refusal(web.HTTPServiceUnavailable, problem) from None
        if reason:
            kind = web.HTTPConflict if reason == "duplicate" else web.HTTPUnprocessableEntity
            raise refusal(kind, _REFUSALS.get(reason, reason))
        amount = f"{value:.12g} {config.signals[signal].unit}".strip()
        result = f"{signal} = {amount}, sampled at {local(sampled_at, config.timezone)} {config.timezone}"
        log.info("%s: %s entered %s.", config.name, request.remote, result)
        journal = self._daemon.journal(config.name)
        journalled = journal is not None and not journal.problem
        message = f"Taken: {result}." + ("" if journalled else " It is in no journal, so a restart would lose it.")
        return web.json_response(
            {
                "signal": signal,
                "value": value,
                "time": iso_time(sampled_at),
                "journalled": journalled,
                "message": message,
            }
        )

    def _admit(self, request: web.Request, unit: str) -> None:
        if (token := self._daemon.tokens[unit]) is None:
            raise refusal(web.HTTPForbidden, "Lab entry is off for this unit. Set http.lab_token to turn it on.")
        scheme, _, offered = request.headers.get("Authorization", "").partition(" ")
        if not (hmac.compare_digest(offered.strip().encode(errors="replace"), token) and scheme.lower() == "bearer"):
            raise refusal(
                web.HTTPUnauthorized, "The token is missing or wrong.", headers={"WWW-Authenticate": "Bearer"}
            )


async def _fields(request: web.Request) -> dict[str, Any]:
    try:
        fields = await request.json()
    except (ValueError, LookupError, RecursionError, ConnectionError, web.RequestPayloadError):
        fields = None
    if not isinstance(fields, dict) or fields.keys() != {"signal", "value", "time"}:
        raise refusal(web.HTTPBadRequest, 'Send a JSON object with "signal", "value" and "time", and nothing else.')
    return fields


def _result(fields: dict[str, Any], config: Config) -> tuple[str, float, float]:
    labs = [name for name, signal in config.signals.items() if signal.lab]
    if (signal := fields["signal"]) not in labs:
        raise refusal(web.HTTPBadRequest, f"signal: is not a lab signal. {suggest(str(signal), labs)}")
    try:
        value = read_number(fields["value"])
    except ValueError as error:
        raise refusal(web.HTTPBadRequest, f"value: {error}") from None
    return signal, value, time_in(fields, "time", config.timezone)
