"""Decides when to examine, spreads the work over ticks, and puts the verdict into force."""

import math
from typing import Any, NamedTuple

import numpy as np

from softsensor.config.schema import Config
from softsensor.engine.compiled import Compiled
from softsensor.engine.diagnosis.allowance import PLAIN, Allowance
from softsensor.engine.diagnosis.faults import (
    FOREVER,
    Explanation,
    Fault,
    culprit,
)
from softsensor.engine.diagnosis.finding import Finding, Since
from softsensor.engine.diagnosis.record import Record
from softsensor.engine.diagnosis.schedule import Schedule
from softsensor.engine.diagnosis.wording import Diagnosis, diagnosis
from softsensor.engine.diagnosis.work import Work, seconds_per_tick, step_cost
from softsensor.engine.history import History
from softsensor.engine.tracker import Track
from softsensor.errors import ConfigError
from softsensor.observers.base import Frame, Unsuitable

_SPAN, _FEWEST_TICKS = 1440, 24
_RESULTS_IN_SPAN = 12


class Outcome(NamedTuple):
    finding: Finding | None
    allowance: Allowance
    changed_from: int  # tick
    tracks: dict[int, Track | None]
    open_to_doubt: bool = False


class Saved(NamedTuple):
    finding: Finding | None
    since: dict[str, Since]
    found_at: int
    schedule: Schedule
    granted: float
    record: Any  # of an examination that is under way


class Diagnostician:
    """What it finds, and on which tick, depends only on the data. Calling `work` merely does it sooner."""

    def __init__(self, config: Config, parts: Compiled, history: History) -> None:
        self._config, self._parts, self._history = config, parts, history
        between = max((signal.every or 0 for signal in config.signals.values() if signal.lab), default=0)
        self._span = min(max(_SPAN, math.ceil(_RESULTS_IN_SPAN * between / config.period)), 2 * _SPAN)
        self._per_tick = seconds_per_tick(config.period)
        self._can_examine = config.diagnose and bool(parts.model.sensors)
        self.finding: Finding | None = None
        self.since: dict[str, Since] = {}
        """For each suspect, the tick from which it has been at fault."""
        self.busy = False
        """Whether it must be called on every tick, however small the suspicion."""
        self._schedule = Schedule()
        self._found_at, self._ticks_per_hour = 0, math.ceil(3600 / config.period)
        self._worded: tuple[Finding | None, int, Diagnosis | None] = None, 0, None
        self._record: Record | None = None
        self._granted = self._done = 0.0
        self._work: Work[Outcome] | None = None
        self._outcome: Outcome | None = None

    def before_tick(self) -> None:
        """Do this tick's share of the work, and put the verdict into force if that ends it."""
        if self._record is None:
            return
        self._granted += self._per_tick
        while self._done <= self._granted and self.has_work:
            self.work()
        if self._outcome and self._done <= self._granted:
            self._adopt(self._outcome, self._record)

    def after_tick(self, tick: int, frame: Frame, suspicion: float, *, alarmed: bool) -> None:
        """`suspicion` is above 1 where the evidence calls for a look. It is `alarmed` once that lowers quality."""
        if not self._can_examine:
            return
        if self._record:
            self._schedule = self._schedule.noting(suspicion)
            return
        schedule = self._schedule.after(tick, suspicion, alarmed=alarmed)
        due = schedule.is_due(tick, standing=bool(self.finding)) or self._history.allowance.has_come_unstuck(frame)
        if due and (record := self._history.record(self._span, _FEWEST_TICKS)):
            self._record, self._granted, self._done, self.busy = record, 0.0, 0.0, True
            schedule = schedule.begun(tick)
        self._schedule = schedule

    def note_misfit(self, time: float) -> None:
        """A filter soon absorbs a sensor's step into its states, so that fitting again proves nothing."""
        self._schedule, self.busy = self._schedule._replace(misfit_at=time), True

    def note_sample(self, last_sampled: float, now: float) -> None:
        """The wait ends with a sample that was drawn since the last misfit, or once none is likely to come."""
        misfit_at = self._schedule.misfit_at
        if misfit_at and not (-math.inf < last_sampled < misfit_at and now < misfit_at + self._config.window):
            self._schedule = self._schedule._replace(misfit_at=0.0)

    @property
    def awaits_the_lab(self) -> bool:
        return bool(self._schedule.misfit_at)

    def diagnosis(self, tick: int) -> Diagnosis | None:
        """Worded anew with each finding and every hour, since a drift grows. None on the tick that clears one."""
        hour = max(tick - tick % self._ticks_per_hour, self._found_at)
        if self._worded[:2] != (self.finding, hour):
            said = self.finding and diagnosis(self.finding, self.since, hour, self._config, self._parts.model)
            self._worded = self.finding, hour, said
        self.busy = bool(self.finding or self._record or self._schedule.is_open)
        return self._worded[2]

    @property
    def has_work(self) -> bool:
        return self._record is not None and self._outcome is None

    def work(self) -> None:
        """One small step of it."""
        if self._record is None or self._outcome:
            return
        self._work = self._work or self._examine(self._record)
        try:
            with np.errstate(all="ignore"):  # wild explanations overflow, and lose by it
                self._done += next(self._work)
        except (ArithmeticError, ConfigError, Unsuitable, np.linalg.LinAlgError):  # the evidence still lowers quality
            self._outcome, self._work = Outcome(self.finding, self._history.allowance, 0, {}), None
        except StopIteration as end:
            self._outcome, self._work = end.value, None

    def _adopt(self, outcome: Outcome, record: Record) -> None:
        before, finding = self.finding, outcome.finding
        self._history.allow_for(outcome.allowance, outcome.changed_from, outcome.tracks)
        self._schedule = self._schedule.ended(
            len(record.frames),
            changed=_differ(before, finding),
            settled=finding is not None and len(finding.suspects) < 2,
            harmless=finding is None and before is None,
            open_to_doubt=outcome.open_to_doubt or self._may_yet_show(record),
            allowed=bool(outcome.tracks),
        )
        onsets = {" ".join(culprit(faults)): faults[0].onset for faults in finding.named} if finding else {}
        self.since = {
            name: Since(onset, False) if onset > record.first else self.since.get(name, Since(onset, True))
            for name, onset in onsets.items()
        }
        self.finding, self._found_at = finding, record.end
        self._record = self._outcome = None

    def _may_yet_show(self, record: Record) -> bool:
        """The filter comes to agree with a lab that has shifted, and only many more results tell on it."""
        return bool(self._parts.model.lab) and record.end - self._schedule.alarmed_at < self._span / 2

    def _examine(self, record: Record) -> Work[Outcome]:
        from softsensor.engine.diagnosis.examination import Charge, examine  # a healthy unit is spared their scipy
        from softsensor.engine.diagnosis.trial import Bench

        parts, old, first = self._parts, self._history.allowance, record.first
        lasting = tuple(fault for fault in old.faults if fault.until == FOREVER)
        standing = _from(first, lasting)
        belief = old.tracker(first - 1).observer.belief(record.start.state)
        frames = record.with_results(len(parts.model.inputs))
        bench = Bench(parts.as_estimated(self._config), parts.observer, first, frames, belief)
        established = standing != lasting and bool(self.finding and self.finding.proved)
        contested = bool(self.finding and len(self.finding.suspects) > 1)
        charge = Charge(standing, established, self._schedule.alarmed, contested)
        finding, faults, doubtful = yield from examine(bench, charge)
        if faults == standing:
            return Outcome(finding, old, record.end, {}, doubtful)

        before = (fault._replace(until=min(fault.until, first)) for fault in old.faults if fault.onset < first)
        recent = [fault for fault in before if fault.until >= record.oldest]
        reopened = [tick for tick in old.reopened if record.oldest <= tick < first]
        reopened += [first] * any(fault.onset == first for fault in faults)
        new = old.of((*recent, *faults), reopened)
        track: Track | None = record.start
        tracks, cost = {}, step_cost(parts.observer)
        for k, tick in enumerate(range(first, record.end)):
            pair = record.frames[max(k - 1, 0)], record.frames[k]
            track = new.step(track, tick, pair, record.events.get(tick, PLAIN), record.results).track
            if tick in record.kept:
                tracks[tick] = track
            yield cost
        return Outcome(finding, new, first, tracks, doubtful)

    def save(self) -> Saved:
        record = self._record and self._record.save()
        return Saved(self.finding, self.since, self._found_at, self._schedule, self._granted, record)

    def load(self, saved: list[Any]) -> None:
        """An examination that was under way begins again, and catches up here."""
        finding, since, self._found_at, schedule, self._granted, record = saved
        self.since = {name: Since(*one) for name, one in since.items()}
        self._schedule = Schedule(*schedule)
        self.finding, self._record = finding and Finding.load(finding), record and Record.load(record)
        self.busy = bool(finding or record or self._schedule.is_open)
        while self._done < self._granted and self.has_work:
            self.work()


def _differ(before: Finding | None, after: Finding | None) -> bool:
    """Suspects that the data cannot tell apart change places by chance, which is no news."""
    if before is None or after is None:
        return before is not after
    old, new = ([*map(culprit, one.suspects)] for one in (before, after))
    return len(old) != len(new) or any(first not in old for first in new[:1])


def _from(first: int, faults: Explanation) -> Explanation:
    """The same faults, beginning at `first` if they are older. What a drift had reached by then becomes an offset."""
    if not faults or faults[0].onset >= first:
        return faults
    later = [fault._replace(onset=first) for fault in faults if fault.kind != "offset" or faults[0].kind != "drift"]
    if faults[0].kind == "drift":
        reached = sum(fault.size * fault.excess(0.0, first - 1) for fault in faults)
        later.append(Fault("offset", faults[0].target, first, size=reached))
    return tuple(later)
