"""Compares the estimates of a replayed journal with those that the daemon published."""

import math
from collections.abc import Mapping

from softsensor.samples import Estimate, iso_time

_ROUNDING, _ROUNDING_IN_SD = 1e-9, 1e-6


class Comparison:
    def __init__(self) -> None:
        self._equal = self._different = self._of_another_quality = 0
        self._largest = 0.0, ""  # in sd, and in words

    def add(self, estimate: Estimate, published: Estimate, units: Mapping[str, str]) -> None:
        same = (estimate.time, estimate.quality, estimate.reasons) == (
            published.time,
            published.quality,
            published.reasons,
        )
        for name, value in estimate.values.items():
            sd, unit = published.sd.get(name, math.nan), units.get(name, "")
            where = f"{name} at {iso_time(int(published.time))}"
            same &= self._compare(where, value, published.values.get(name, math.nan), sd, unit)
            same &= self._compare(f"the sd of {where}", estimate.sd.get(name, math.nan), sd, sd, unit)
        self._equal, self._different = self._equal + same, self._different + (not same)
        self._of_another_quality += estimate.quality != published.quality

    def _compare(self, what: str, value: float, before: float, sd: float, unit: str) -> bool:
        """Whether they agree but for rounding. NaN stands for none."""
        sd = sd if sd > 0 else 0.0
        if math.isclose(value, before, rel_tol=_ROUNDING, abs_tol=_ROUNDING_IN_SD * sd):
            return True
        if math.isnan(value) or math.isnan(before):
            if math.isnan(value) != math.isnan(before):
                self._largest = max(self._largest, (_ROUNDING, f"{what}, which only one of them has"))
            return math.isnan(value) == math.isnan(before)
        difference = abs(value - before)
        size = f"{difference:.2g} {unit}".rstrip() + (
            f", or {difference / sd:.2g} times the published sd" if sd else ""
        )
        self._largest = max(self._largest, (difference / (sd or max(abs(value), abs(before))), f"{what}, by {size}"))
        return False

    def notes(self) -> list[str]:
        notes = []
        if self._equal:
            notes.append(f"{self._equal:,} estimates were computed again, and equal those that were published.")
        if self._different:
            values = f"The largest difference is in {self._largest[1]}." if self._largest[1] else "The values agree."
            notes.append(
                f"{self._different:,} estimates differ from those that were published, as they may after an upgrade "
                f"or on another computer. {values} {self._of_another_quality:,} have another quality. "
                "The journal's table `estimates` has the published ones."
            )
        return notes
