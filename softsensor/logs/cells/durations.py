"""Lengths of time: units, hours:minutes, and counts with a few decimals."""

import re
from datetime import datetime, timedelta

import numpy as np
import polars as pl
from numpy.typing import NDArray

from softsensor.config.logs import DAY

Seconds = NDArray[np.float64]

SERIAL_RANGE = (25569.0, 73000.0)
"""A spreadsheet's day numbers, from 1970 to 2099."""

_SECONDS_IN = {
    "ms|msec|millis|milliseconds?": 1e-3,
    "s|secs?|seconds?": 1.0,
    "mins?|minutes?": 60.0,
    "h|hrs?|hours?": 3600.0,
    "d|days?": DAY,
}


def seconds_in(unit: str) -> float | None:
    return next((seconds for names, seconds in _SECONDS_IN.items() if re.fullmatch(names, unit.casefold())), None)


def written_day(text: str) -> str:
    """The date and time that a spreadsheet's day number with a fraction stands for. Empty for any other text."""
    days = float(text.replace(",", ".")) if re.fullmatch(r"\d{5}[.,]\d+|\d[.,]\d{5,}[eE]\+?0*4", text) else 0.0
    if not SERIAL_RANGE[0] < days < SERIAL_RANGE[1]:
        return ""
    return str(datetime(1970, 1, 1) + timedelta(seconds=round((days - SERIAL_RANGE[0]) * DAY)))


def clock_seconds(cells: pl.Series) -> tuple[Seconds, bool]:
    """Also whether any cell has AM or PM."""
    pattern = r"(?i)^(\d+):(\d\d)(?::(\d\d(?:[.,]\d+)?))?(?:\s?([ap])\.?m\.?)?$"
    *digits, half = cells.str.extract_groups(pattern).struct.unnest().get_columns()
    hours, minutes, seconds = (part.str.replace(",", ".").cast(pl.Float64).to_numpy() for part in digits)
    afternoon = (half.str.to_lowercase() == "p").fill_null(False).to_numpy()
    hours = np.where(half.is_null().to_numpy(), hours, hours % 12 + 12 * afternoon)
    return 3600 * hours + 60 * minutes + np.nan_to_num(seconds), half.count() > 0


def rounded(seconds: Seconds, resolution: float) -> Seconds:
    """To the millisecond, or to the second that a few decimals of an hour or a day stand for."""
    whole = np.rint(seconds)
    meant_whole = (np.abs(seconds - whole) <= 0.51 * resolution) & (resolution < 1)
    return np.where(meant_whole, whole, np.round(seconds, 3))
