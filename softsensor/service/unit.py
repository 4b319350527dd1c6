"""One reactor in the daemon: its engine, its clock and its record."""

import logging
import math
from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from softsensor.charts.outline import outline
from softsensor.config.schema import Config
from softsensor.connectors.base import Progress, Reading
from softsensor.engine.compiled import compiled
from softsensor.engine.timeline import Timeline, longest_gap
from softsensor.engine.workings import Workings, workings
from softsensor.journal.lab_acts import Act
from softsensor.journal.layout import AFRESH, WITH_THE_RUN, Cause
from softsensor.journal.marks import Kind
from softsensor.journal.past import LabConverter, lab_checks
from softsensor.journal.reader import JournalReader
from softsensor.journal.recorder import Recorder
from softsensor.journal.recovery import last_samples
from softsensor.journal.store import Store
from softsensor.samples import Estimate, Quality, Sample
from softsensor.service.diary import Diary
from softsensor.service.lab.book import Key, Line, lines
from softsensor.service.lab.checks import Checks
from softsensor.service.lab.desk import Desk
from softsensor.service.lab.requests import Change, Entry, Plan, Refused
from softsensor.service.repeats import Repeats
from softsensor.service.resumption import Resumption, after_edit, from_journal
from softsensor.service.snapshot import Snapshot
from softsensor.service.stamps import StampWatch

log = logging.getLogger(__name__)

FAILED = "the observer met an internal error and starts afresh"
_LEAST_LEEWAY = 2.0  # s


class Arrival(NamedTuple):
    reading: Reading
    at: float  # by the wall clock
    act: Act | None = None  # with the last reading of what a person did


class Unit:
    """All but `snapshot` and `outline` is for one thread."""

    def __init__(self, config: Config, store: Store | None) -> None:
        self.config, self.snapshot, self.store = config, Snapshot(config), store
        self._compiled = compiled(config)  # held, so that it is built once
        self.outline = outline(config, self._compiled.model)
        self._diary = Diary(config.name, Recorder(store, config) if store else None)
        self._live, self._longest_gap = config.clock == "wall", longest_gap(config)
        self._leeway = max(config.period, _LEAST_LEEWAY)
        """How late a tick may still be published, and how far back the clock may step and be waited for."""
        self._timeline: Timeline | None = None
        self._stamps = StampWatch(config)
        self._first_cause = Cause.FIRST_START
        self._started_at = math.inf
        self._repeats, self._lab = Repeats(), Checks(config)
        self._outbox: list[Estimate] = []
        self.is_watched = False
        """Whether its signals are predicted for the page."""
        self._workings: dict[float, Workings] = {}
        self._samples = self._missed = 0
        self._dropped: Counter[tuple[str, str]] = Counter()
        self._fresh_starts: Counter[str] = Counter()

    @property
    def next_close(self) -> float:
        """The time by the wall clock after which `work` has an estimate to give."""
        if not self._live:
            return math.inf
        # It must see the first round, or it would take its first tick for one that fell while the daemon was down.
        return self._timeline.next_close if self._timeline and self._started_at < math.inf else -math.inf

    def resume(self, remembered: int, running: Collection[str], cause: Cause | None) -> None:
        """Go on from the journal. Its last `remembered` samples are dropped if their source sends them again.

        `running` has the names of all units. With a `cause` it starts afresh, unless that is only a suspicion.
        """
        config, store = self.config, self.store
        found = Resumption(None, Cause.FIRST_START)
        if store and cause != Cause.ASKED:
            found = store.read(partial(from_journal, config, running)) or Resumption(None, Cause.UNREADABLE_JOURNAL)
        if found.cause == Cause.FIRST_START:
            found = Resumption(None, cause or (store and store.loss) or Cause.FIRST_START)
        self._go_on(found)
        if store and (timeline := self._timeline):
            store.read(partial(self._recall, remembered, timeline.clock))
            self._diary.mark(timeline.clock, Kind.RESTART, "Restarted.")
            log.info("%s: resumes from the journal.", config.name)

    def succeed(self, earlier: "Unit") -> None:
        """Go on from the same unit under the config before an edit."""
        config, before, recorder = self.config, earlier.snapshot, earlier._diary.recorder
        self._started_at, self._samples, self._missed = earlier._started_at, earlier._samples, earlier._missed
        self._dropped, self._fresh_starts = earlier._dropped, earlier._fresh_starts
        self._repeats, self._diary.marks = earlier._repeats, earlier._diary.marks
        self._diary.acts.clear()
        self._diary.acts.extend(map(LabConverter(earlier.config, config).act, earlier._diary.acts))
        self._lab.inherit(earlier._lab)
        if earlier._timeline:
            journal = earlier.store if recorder and recorder.is_recording else None
            self._go_on(after_edit(earlier._timeline, earlier.config, config, journal))
        else:
            self._first_cause = earlier._first_cause
        shown = before.estimate if earlier.config.estimate_units.items() <= config.estimate_units.items() else None
        self.snapshot = replace(self.snapshot, estimate=shown, published_at=before.published_at)
        self._take_snapshot(before.published_at or 0.0)

    def progress(self, now: float) -> Progress | None:
        """After `resume`. None if the unit starts afresh."""
        if (timeline := self._timeline) is None or (self._live and now - timeline.clock > self._longest_gap):
            return None
        health = timeline.health()
        times = {name: one.sampled_at for name, one in health.items() if one.sampled_at is not None}
        troubled = frozenset(name for name, one in health.items() if one.problem)
        return Progress(timeline.clock, times, {name: health[name].value for name in times}, troubled)

    def work(self, arrivals: Sequence[Arrival], now: float) -> list[Estimate]:
        """Take the readings in, close the ticks that are due, and return the estimates to publish."""
        is_back, self._started_at = self._started_at == math.inf, min(now, self._started_at)
        try:
            if is_back:
                self._come_back(now)
            for arrival in arrivals:
                self._take(arrival, now)
            if self._live:
                self._issue(self._timeline_at(now).advance(now), now)
            if self._outbox or any(arrival.reading.signal in self._lab.signals for arrival in arrivals):
                self._take_snapshot(now)
        except Exception:  # whatever it is, the other units must go on
            self._give_up(now)
        estimates, self._outbox, self._workings = self._outbox, [], {}
        return estimates

    def lab_book(self) -> dict[Key, Line]:
        return lines(self._timeline, self._lab.by_result, self._diary.acts) if self._timeline else {}

    def plan(self, request: Entry | Change, now: float) -> Plan:
        """What a person's request comes to. Raises Refused or Unsure."""
        if self._timeline is None:
            raise Refused("no_time")
        return Desk(self._timeline, self.lab_book(), now).plan(request)

    def catch_up_journal(self) -> None:
        """It can be written again."""
        if self._timeline:
            self._diary.recover(self._timeline)

    @property
    def needs_upkeep(self) -> bool:
        return bool(self._diary.recorder and self._timeline and self._diary.recorder.needs_upkeep(self._timeline))

    @property
    def is_examining(self) -> bool:
        return bool(self._timeline and self._timeline.engine.has_work_ahead)

    def work_ahead(self) -> None:
        """A little of a diagnosis, so that no tick has to wait for it."""
        if timeline := self._timeline:
            try:
                timeline.engine.work_ahead()
            except Exception:
                self._give_up(timeline.clock)

    def upkeep(self) -> None:
        """Write a checkpoint, or begin a segment if it is time to."""
        if self._diary.recorder and (timeline := self._timeline):
            try:
                self._diary.recorder.upkeep(timeline)
            except Exception:
                self._give_up(timeline.clock)

    def _go_on(self, resumption: Resumption) -> None:
        self._timeline, self._first_cause, edit = resumption
        if timeline := self._timeline:
            self._diary.begin(timeline, resumption.cause)
            if edit:
                self._diary.mark(timeline.clock, Kind.EDIT, edit)
                log.info("%s: %s", self.config.name, edit)

    def _recall(self, remembered: int, now: float, journal: JournalReader) -> None:
        config = self.config
        latest = last_samples(journal, journal.segments(config.name), remembered)
        self._repeats = Repeats(latest)
        self._lab.add(lab_checks(journal, config, now - config.window, math.inf))

    def _come_back(self, now: float) -> None:
        timeline, recorder = self._timeline, self._diary.recorder
        was_long_away = timeline and self._live and now - timeline.clock > self.config.coast
        if timeline and was_long_away and timeline.engine.come_back(now + timeline.shift) and recorder:
            recorder.checkpoint(timeline, first=True)  # the segment has nothing else yet

    def _take(self, arrival: Arrival, now: float) -> None:
        _, name, value, quality, sampled_at, _ = arrival.reading
        if name not in self.config.signals:  # a reload has just removed it
            return
        self._lab.changes += name in self._lab.signals
        if self._repeats.has_come(arrival.reading) and not arrival.act:
            self._dropped[name, "duplicate"] += 1
            return
        if (received_at := arrival.at if self._live else self._arrival_in_data(arrival.reading)) is None:
            self._dropped[name, "no_time"] += 1
            return
        if self._live:
            self._stamps.see(arrival.reading, arrival.at)
        timeline = self._timeline_at(received_at)
        # Each reading without a time needs one of its own, also where the wall clock is coarse or stands still.
        received_at = max(received_at, timeline.clock + 1e-6 * (sampled_at is None))
        sampled_at = received_at - self.config.signals[name].delay if sampled_at is None else sampled_at
        sample = Sample(name, value + 0.0, int(quality), sampled_at, received_at)  # SQLite keeps no −0.0
        self._issue(timeline.feed([sample]), now)
        self._samples += 1
        if self._diary.recorder:
            self._diary.recorder.sample(sample)
        if arrival.act:
            self._diary.act(arrival.act)

    def _arrival_in_data(self, reading: Reading) -> float | None:
        """None for a reading without a time, until another has started the clock."""
        signal, at = self.config.signals[reading.signal], reading.reported_at
        if at is None:
            at = -math.inf if reading.sampled_at is None else reading.sampled_at + signal.delay
        if self._timeline and (signal.lab or at == -math.inf):  # an old lab result does not mean a new log
            return max(at, self._timeline.clock)
        return None if at == -math.inf else at

    def _timeline_at(self, now: float) -> Timeline:
        """The engine, once any jump of the clock to `now` is dealt with."""
        if (timeline := self._timeline) is None:
            cause, modes = self._first_cause, self.config.modes
            if cause == Cause.FIRST_START and self._live and (modes.batch or modes.reset):
                cause = Cause.JOINED
            return self._start(now, cause, mid_run=cause not in WITH_THE_RUN)
        jump = now - timeline.clock
        if (jump if self._live else abs(jump)) > self._longest_gap:
            new_log = jump < 0 and bool(timeline.engine.states())  # and not the way back from one stray time
            return self._start(now, Cause.LONG_GAP, mid_run=not new_log)
        if self._live and jump < -self._leeway:
            log.warning("%s: the clock was set back by %.0f s. Estimates follow it.", self.config.name, -jump)
            timeline.set_back(now)
            self._lab.records = {}
            self._diary.begin(timeline, Cause.CLOCK_SET_BACK)
        return timeline

    def _start(self, now: float, cause: Cause, *, mid_run: bool = True) -> Timeline:
        if cause in AFRESH:
            self._fresh_starts[cause] += 1
            if cause != Cause.INTERNAL_ERROR:
                log.warning("%s: starts afresh, since %s.", self.config.name, AFRESH[cause])
        else:
            log.info("%s: has no record, so it starts from its first guess.", self.config.name)
        after = self._timeline if cause == Cause.LONG_GAP and mid_run else None
        self._timeline = Timeline.start(self.config, now, mid_run=mid_run, after=after)
        self._repeats, self._lab.records, self._lab.unreported = Repeats(), {}, ()
        self._lab.changes += 1
        self._diary.begin(self._timeline, cause)
        return self._timeline

    def _issue(self, estimates: Iterable[Estimate], now: float) -> None:
        """A tick that is long past is stepped through but not published, since it would pass for news."""
        for estimate in estimates:
            self._lab.unreported += estimate.lab
            if self._timeline:
                self._diary.follow(self._timeline, estimate.time)
            due = estimate.time + self.config.grace_time
            if self._live and due < max(now - self._leeway, self._started_at):
                self._missed += due >= self._started_at
                continue
            self._outbox.append(estimate._replace(lab=self._lab.report()))
            if self._timeline and (self.is_watched or self.outline.disturbances):
                self._workings[estimate.time] = workings(self._timeline.engine, signals=self.is_watched)
            if self._diary.recorder:
                self._diary.recorder.estimate(self._outbox[-1])

    def _give_up(self, now: float) -> None:
        """Called while handling an exception. A tick that was due is published as bad, with the reason."""
        config, last = self.config, self._outbox[-1] if self._outbox else self.snapshot.estimate
        if not self._fresh_starts[Cause.INTERNAL_ERROR]:
            log.exception("%s: %s. Any more such errors are only counted.", config.name, FAILED)
        clock = self._timeline.clock if self._timeline and not self._live else now
        time = math.floor((clock - config.grace_time) / config.period) * config.period
        if last is None or time > last.time:
            nothing = dict.fromkeys(config.estimate_units, math.nan)
            self._outbox.append(Estimate(time, nothing, {}, Quality.BAD, (FAILED,)))
        self._start(clock, Cause.INTERNAL_ERROR)
        self._take_snapshot(now)

    def _take_snapshot(self, now: float) -> None:
        timeline, before = self._timeline, self.snapshot
        self.snapshot = Snapshot(
            self.config,
            estimate=self._outbox[-1] if self._outbox else before.estimate,
            published_at=now if self._outbox else before.published_at,
            health=timeline.health() if timeline else {},
            states=timeline.engine.states() if timeline else {},
            workings=self._workings,
            is_watched=self.is_watched,
            lab=self._lab.records,
            lab_changes=self._lab.changes,
            diagnosis=timeline.engine.diagnosis if timeline else None,
            marks=tuple(self._diary.marks),
            samples=self._samples,
            missed_ticks=self._missed,
            dropped=self._dropped.copy(),
            fresh_starts=self._fresh_starts.copy(),
        )
