"""HTML from templates, with numbers and times as an engineer writes them."""

import math
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING
from zoneinfo import ZoneInfo

from softsensor.samples import BAND

if TYPE_CHECKING:
    import jinja2

STATIC = Path(__file__).with_name("static")
SCRIPTS = ("axes.js", "layers.js", "chart.js", "view.js", "plots.js")
"""The files of STATIC that draw charts, each after those that it uses."""

_NOTHING = "–"


def templates(*folders: Path) -> "jinja2.Environment":
    """The shared templates, and those in `folders`."""
    import jinja2  # a command that writes no page is spared it

    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader([Path(__file__).with_name("templates"), *folders]),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        auto_reload=False,
    )
    environment.filters |= {"number": number, "local": local, "duration": duration, "unit": unit, "counts": counts}
    environment.globals |= {"BAND": BAND, "SCRIPTS": SCRIPTS}
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
    return environment


def number(value: float | None, band: float | None = None, digits: int = 4) -> str:
    """With `digits` digits, or where it has a band, down to that band's second digit."""
    if value is None or not math.isfinite(value):
        return _NOTHING
    size = max(abs(value), band or 0)
    if size and not 1e-5 <= size < 1e7:
        return f"{value:.{digits - 1}e}"
    decimals = digits - 1 - math.floor(math.log10(size or 1))
    if band:
        decimals = min(1 - math.floor(math.log10(band)), decimals + 2)
    return f"{value:z.{max(decimals, 0)}f}"


def local(seconds: float | None, zone: str) -> str:
    return _NOTHING if seconds is None else f"{datetime.fromtimestamp(seconds, ZoneInfo(zone)):%Y-%m-%d %H:%M:%S}"


def duration(seconds: float) -> str:
    for name, size in (("d", 86400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * size:
            return f"{seconds / size:.0f} {name}"
    return f"{max(seconds, 0):.0f} s"


def unit(text: str) -> str:
    if text == "1":  # after a number it would read as one more digit
        return ""
    return text.replace("degC", "°C").replace("degF", "°F").replace("^2", "²").replace("^3", "³")


def counts(by_reason: dict[str, int]) -> str:
    return ", ".join(f"{count:,} {reason.replace('_', ' ')}" for reason, count in by_reason.items())
