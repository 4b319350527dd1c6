"""A time zone that a file states in a heading."""

import re
from contextlib import suppress
from datetime import datetime, timedelta, timezone, tzinfo
from typing import NamedTuple
from zoneinfo import ZoneInfo

from softsensor.config.logs import known_zone

_UTC = r"(?i)(?<![a-z])(?:utc|gmt)"
_MINUTES = re.compile(rf"{_UTC} ?([-+−]?) ?()(\d{{1,3}}) ?min")
_HOURS = re.compile(rf"{_UTC} ?([-+−]) ?(\d\d?)(?: ?:? ?(\d\d)|([.,]\d+))?")
_AS_IN_WINDOWS = re.compile(r"\((UTC|GMT)[-+]\d\d:\d\d\) (?!Coordinated)\w")


class Zone(NamedTuple):
    """A zone of the database, or "UTC" and a fixed offset from it in seconds."""

    name: str
    offset: float = 0.0

    @property
    def tzinfo(self) -> tzinfo:
        return timezone(timedelta(seconds=self.offset)) if self.name == "UTC" else ZoneInfo(self.name)

    def __str__(self) -> str:
        return str(self.tzinfo)


def zone_in(text: str, configured: str) -> Zone | None:
    """Reads "Time (UTC)", "UTC-04:00", "GMT 60 mins" and "Europe/Berlin".

    Windows names a zone by its offset in winter, as in "(UTC+01:00) Berlin". That is the `configured` one, if it fits.
    """
    stated = _stated_in(text)
    if stated and _AS_IN_WINDOWS.match(text) and stated.offset == _offset_in_winter(configured):
        return Zone(configured)
    return stated


def _offset_in_winter(zone: str) -> float:
    seasons = (datetime(2025, month, 1, tzinfo=ZoneInfo(zone)).utcoffset() for month in (1, 7))
    return min(offset.total_seconds() for offset in seasons if offset is not None)


def _stated_in(text: str) -> Zone | None:
    if found := _MINUTES.search(text) or _HOURS.search(text):
        sign, hours, minutes, *fraction = (part or "" for part in found.groups())
        seconds = 3600 * float(hours + "".join(fraction).replace(",", ".") or 0) + 60 * int(minutes or 0)
        return Zone("UTC", seconds if sign in ("", "+") else -seconds) if seconds <= 14 * 3600 else None
    if re.search(rf"{_UTC}(?![a-z])", text):
        return Zone("UTC")
    if named := re.search(r"\b(Africa|America|Asia|Atlantic|Australia|Europe|Indian|Pacific)/[\w/]+", text):
        with suppress(ValueError):
            return Zone(known_zone(named[0]))
    return None
