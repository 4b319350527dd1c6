"""Compares the estimates of a replayed journal with those that the daemon published."""

import math
from collections.abc import Mapping

from softsensor.samples import Estimate, iso_time

_ROUNDING, _ROUNDING_IN_SD = 1e-9, 1e-6


class Comparison:
    def __init__(self) -> None:
        self._equal = self._different = self._of_another_quality = 0
        self._largest = 0.0, ""  # as a share of the value's size, and in words

    def add(self, estimate: Estimate, published: Estimate, units: Mapping[str, str]) -> None:
        same = (estimate.time, estimate.quality, estimate.reasons) == (
            published.time,
            published.quality,
            published.reasons,
        )
        for name, value in estimate.values.items():
            before, sd = published.values.get(name, math.nan), published.sd.get(name, math.nan)
            slack = _ROUNDING_IN_SD * (sd if sd > 0 else 0.0)
            same &= _agree(estimate.sd.get(name, math.nan), sd, slack)
            if _agree(value, before, slack):
                continue
            same, share = False, abs(value - before) / max(abs(value), abs(before), 10 * sd if sd > 0 else 0.0)
            if share > self._largest[0]:
                size = f"{abs(value - before):.2g} {units.get(name, '')}".rstrip()
                in_sd = f", or {abs(value - before) / sd:.2g} times its published sd" if sd > 0 else ""
                self._largest = share, f"{name} at {iso_time(int(published.time))}, by {size}{in_sd}"
        self._equal, self._different = self._equal + same, self._different + (not same)
        self._of_another_quality += estimate.quality != published.quality

    def notes(self) -> list[str]:
        notes = []
        if self._equal:
            notes.append(f"{self._equal:,} estimates were computed again, and equal those that were published.")
        if self._different:
            values = f"The value that differs most is {self._largest[1]}." if self._largest[1] else "The values agree."
            notes.append(
                f"{self._different:,} estimates differ from those that were published, as they may after an upgrade "
                f"or on another computer. {values} {self._of_another_quality:,} have another quality. "
                "The journal's table `estimates` has the published ones."
            )
        return notes


def _agree(one: float, other: float, slack: float) -> bool:
    """But for rounding. NaN stands for none."""
    return (math.isnan(one) and math.isnan(other)) or math.isclose(one, other, rel_tol=_ROUNDING, abs_tol=slack)
