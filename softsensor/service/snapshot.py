"""What the page and the metrics know of a unit. A snapshot never changes, so any thread may read it."""

import math
import statistics
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from softsensor.config.schema import Config
from softsensor.engine.faults.diagnosis import Diagnosis
from softsensor.engine.inspection import SignalHealth
from softsensor.engine.workings import Workings
from softsensor.journal.marks import Mark
from softsensor.numerics.kernel import Array
from softsensor.samples import Estimate, LabCheck

_RESULTS_FOR_DRIFT = 3


class LabRecord(NamedTuple):
    """The last check of a lab signal, and the last few residuals in standard deviations."""

    check: LabCheck
    scores: tuple[float, ...]

    @property
    def drift(self) -> float:
        """Their median, which one outlier does not move. NaN while they are too few."""
        return statistics.median(self.scores) if len(self.scores) == _RESULTS_FOR_DRIFT else math.nan


@dataclass(frozen=True)
class Snapshot:
    config: Config
    estimate: Estimate | None = None
    published_at: float | None = None  # by the wall clock, also where the unit follows the data's
    health: Mapping[str, SignalHealth] = field(default_factory=dict)
    states: Mapping[str, Array] = field(default_factory=dict)
    workings: Mapping[float, Workings] = field(default_factory=dict)  # of the last turn's estimates, by time
    is_watched: bool = False  # whether those have the signals too
    lab: Mapping[str, LabRecord] = field(default_factory=dict)
    lab_changes: int = 0  # grows with each result and each verdict
    diagnosis: Diagnosis | None = None
    marks: tuple[Mark, ...] = ()  # the latest since the daemon started
    samples: int = 0
    missed_ticks: int = 0
    dropped: Counter[tuple[str, str]] = field(default_factory=Counter)  # before the engine, by signal and reason
    fresh_starts: Counter[str] = field(default_factory=Counter)  # by cause

    def rejected(self, signal: str) -> Counter[str]:
        """Readings that were not used, by reason."""
        rejected = +self.health[signal].rejected if signal in self.health else Counter[str]()
        for (name, reason), count in self.dropped.items():
            if name == signal:
                rejected[reason] += count
        return rejected


def with_check(records: Mapping[str, LabRecord], check: LabCheck, config: Config) -> Mapping[str, LabRecord]:
    if check.verdict == "unused":
        return records
    signal, before = config.signals[check.signal], records.get(check.signal)
    if check.verdict == "withdrawn":
        return {name: one for name, one in records.items() if one.check[:2] != check[:2]}
    if before and check.sampled_at < before.check.sampled_at:
        return records
    scores = before.scores if before else ()
    if before and check.sampled_at == before.check.sampled_at:
        scores = scores[:-1]
    own_sd = 0.0 if signal.calibration else signal.scatter + signal.relative_noise * abs(check.value)
    sd = check.sd if check.sd > 0 else own_sd
    score = (check.predicted - check.value) / sd if sd else 0.0
    return {**records, check.signal: LabRecord(check, (*scores, score)[-_RESULTS_FOR_DRIFT:])}
