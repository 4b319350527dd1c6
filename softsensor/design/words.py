"""Numbers, tables and sentences as a report writes them."""

import math
import textwrap
from collections.abc import Iterable, Iterator, Sequence

_WIDTH = 100


def amount(value: float, unit: str = "", digits: int = 2) -> str:
    return f"{float(f'{value:.{digits}g}'):g} {'' if unit == '1' else unit}".rstrip()


def duration(seconds: float) -> str:
    if math.isinf(seconds):
        return "never"
    units = (("d", 86400), ("h", 3600), ("min", 60))
    unit, length = next(((unit, length) for unit, length in units if seconds >= 2 * length), ("s", 1))
    return amount(seconds / length, unit)


def table(rows: Sequence[Sequence[str]]) -> Iterator[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ("   ".join(map(str.ljust, row, widths)) for row in rows)


def sentences(texts: Iterable[str]) -> Iterator[str]:
    for text in texts:
        yield from textwrap.wrap(text, _WIDTH, subsequent_indent="  ", break_on_hyphens=False)
