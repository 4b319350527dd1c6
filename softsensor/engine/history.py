"""The track of past ticks, so that a late reading can be applied where it belongs."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from softsensor.engine.diagnosis.allowance import PLAIN, Allowance, Event
from softsensor.engine.diagnosis.faults import FOREVER, load_faults
from softsensor.engine.diagnosis.record import Record
from softsensor.engine.frames import Frames, tick_at_or_after
from softsensor.engine.lab import LabBook, Result
from softsensor.engine.shelf import Shelf, Shelved, at_hand
from softsensor.engine.supervisor import Situation
from softsensor.engine.tracker import Judged, Track
from softsensor.numerics.flow import Diverged
from softsensor.numerics.kernel import Array
from softsensor.observers.base import Frame, Observer, State
from softsensor.observers.learned.lesson import Lesson
from softsensor.samples import Verdict

_BREAK = 0.05  # of the first sd; an estimate that strayed further says nothing of what came before
_KEPT_PER_OCTAVE = 4

MARGIN = 1 + 1 / _KEPT_PER_OCTAVE
"""Going back n ticks may have to start this many times n ticks back."""


class History:
    """Steps the tracker tick by tick, and again from any tick in the window whose data has changed.

    The tracks that are kept thin out with age, a few per doubling. Their number grows with the logarithm of
    the window, and a rewind costs at most a quarter more than its delay.
    """

    def __init__(self, allowance: Allowance, frames: Frames, book: LabBook) -> None:
        self.allowance, self._frames, self._book = allowance, frames, book
        self._plain = allowance.tracker(-FOREVER)
        self.track: Track | None = None
        self.events: dict[int, Event] = {}
        self.judged: list[tuple[Judged, Verdict]] = []
        """Lab results whose verdict is new. The engine empties this."""
        self.diverged_at: int | None = None
        self.settling = False
        """A late result can bring the twin back by rewinding. It only adds knowledge, so this stays false."""
        self._kept: dict[int, Track | Shelved[Track] | None] = {}
        self._anchor: tuple[int, Track | None] = (-FOREVER, None)
        """The last break in the estimate's course, such as a start."""
        self._revised_since_record = FOREVER

    def advance(self, tick: int, frame: Frame) -> Track | None:
        """The track at `tick`, which must be the next one."""
        eventful, self.track = tick in self.events, self._step(self.track, tick, frame)
        if self.settling or eventful:
            # The step in which an input returns was still taken with its old value.
            resumed = self.events.get(tick, PLAIN).unforeseen > 0
            self.settling = self.track is not None and (self.track.twin is not None or resumed)
        # A tick that is a multiple of 2ⁿ, and of no higher power, replaces the one 8·2ⁿ ticks before it.
        self._kept.pop(tick - 2 * _KEPT_PER_OCTAVE * (tick & -tick), None)
        self._kept[tick] = self.track
        return self.track

    def rewind(self, changed: int) -> None:
        """Step again through every closed tick from `changed` on."""
        oldest, self._revised_since_record = self._frames.oldest, min(changed, self._revised_since_record)
        start = max((tick for tick in self._kept if oldest - 1 <= tick < changed), default=None)
        if start is None:
            start = self.earliest()[0] - 1
        track = self._track_at(start)
        for tick in range(start + 1, self._frames.open):
            track = self._step(track, tick, self._frames[tick])
            if tick in self._kept:
                self._kept[tick] = track
        self.track = track

    def weigh(self, situation: Situation) -> Situation:
        """The last tick's, with any reasons that only its course can give."""
        return situation

    @property
    def has_work(self) -> bool:
        return False

    def work(self) -> None:
        """One small step of what later ticks would have to do."""

    def inherit(self, earlier: "History") -> None:
        """Before the first tick: take over what holds however long the plant was out of sight."""

    def lessons(self) -> list[Lesson]:
        return []

    def learned(self) -> bytes:
        return b""

    def earliest(self) -> tuple[int, Track | None]:
        """The first tick that can be stepped again, and the track before it."""
        oldest = self._frames.oldest
        before = oldest - 1 if oldest == self._frames.first else min(tick for tick in self._kept if tick >= oldest - 1)
        return before + 1, self._track_at(before)

    def between(self, first: int, end: int) -> tuple[Track | None, Array, dict[int, Event], dict[int, list[Result]]]:
        """All it takes to step these ticks again: the track before them if that is kept, the frames from the tick
        before, the events and the lab results."""
        frames, book, reach = self._frames, self._book.by_tick, self.allowance.reach
        return (
            self._track_at(first - 1),
            np.array([frames[max(tick, frames.oldest)] for tick in range(first - 1, end)]),
            {tick: self.events[tick] for tick in self.events.keys() & range(first, end)},
            {tick: [*book[tick]] for tick in book.keys() & range(first - reach, end + reach)},
        )

    @property
    def frames(self) -> Frames:
        return self._frames

    def record(self, most: int, fewest: int) -> Record | None:
        """The latest ticks since the last break, if there are enough."""
        frames, (anchor, at_anchor) = self._frames, self._anchor
        mended = (fault.until - 1 for fault in self.allowance.faults if fault.until < FOREVER)
        earliest = max(frames.open - most, frames.oldest, anchor, *mended)
        start = min((tick for tick in (*self._kept, anchor) if tick >= earliest), default=frames.open)
        if frames.open - start < fewest or (track := at_anchor if start == anchor else self._track_at(start)) is None:
            return None
        self._revised_since_record = frames.open
        results = {tick: [*filed] for tick, filed in self._book.by_tick.items() if tick >= frames.oldest}
        events = {tick: event for tick, event in self.events.items() if tick > start}
        return Record(start + 1, track, frames.since(start + 1), results, events, [*self._kept], frames.oldest)

    def allow_for(self, allowance: Allowance, changed_from: int, tracks: Mapping[int, Track | None]) -> None:
        """`tracks` were stepped with it on the last record, and hold as far as the data has not changed since."""
        if allowance is self.allowance:
            return
        self.allowance, judged = allowance, self.judged.copy()
        redone_from = max(self._revised_since_record - allowance.reach, changed_from)
        self._kept |= {tick: track for tick, track in tracks.items() if tick < redone_from and tick in self._kept}
        self.rewind(redone_from)
        self.judged = judged  # a result that has shaped the allowance must not be scored by it
        self.settling = True  # until the next step shows whether the twin is back

    def replace_events(self, events: dict[int, Event | None]) -> None:
        """Take the events of closed ticks that were judged again."""
        for tick, event in events.items():
            earlier = self.events.pop(tick, None)
            if event:
                self.events[tick] = event
            if event != earlier and repr(event) != repr(earlier):  # a start may hold NaN
                self._frames.revise(tick)
                self.settling = True  # until the next step shows whether the twin is back

    def blind_step(self) -> tuple[Observer, State, Frame] | None:
        """The last tick's observer, its state had the measurements been missing, and its frame. None if no step."""
        frames, allowance, tick = self._frames, self.allowance, self._frames.open - 1
        before, event = self._track_at(tick - 1), self.events.get(tick, PLAIN)
        if before is None or event.paused or event.start is not None or self.diverged_at == tick:
            return None
        observer, blind = allowance.tracker(tick).observer, frames[tick].copy()
        blind[observer.inputs :] = np.nan
        if tick < allowance.plain_from:
            pair = frames[max(tick - 1, frames.oldest)], blind
            track, _, diverged = allowance.step(before, tick, pair, PLAIN, {})
            return None if diverged or track is None else (observer, track.state, allowance.frame(tick, *pair))
        try:
            return observer, observer.step(before.state, blind, frames.period), frames[tick]
        except Diverged:
            return None

    def judge(self, result: Result) -> Judged | None:
        """What would be made of a result, which changes nothing. One for an open tick is judged on the last."""
        frames, allowance = self._frames, self.allowance
        last = min(tick_at_or_after(result.sampled_at, frames.period), frames.open - 1)
        start = max((tick for tick in self._kept if frames.oldest - 1 <= tick < last), default=frames.oldest - 1)
        track, judged = self._track_at(start), list[Judged]()
        for tick in range(start + 1, last + 1):
            pair = frames[max(tick - 1, frames.oldest)], frames[tick]
            results = {tick: [result]} if tick == last else self._book.by_tick
            track, judged, _ = allowance.step(track, tick, pair, self.events.get(tick, PLAIN), results)
        return judged[0] if judged else None

    def forget(self) -> None:
        """Drop what is older than the frames."""
        oldest = self._frames.oldest
        for table in (self.events, self._book.by_tick):
            for tick in [tick for tick in table if tick < oldest]:
                del table[tick]
        self._kept = {tick: track for tick, track in self._kept.items() if tick >= oldest - 1}

    def put_away(self, shelf: Shelf) -> None:
        """All but the last two tracks, and the older frames."""
        for tick, track in self._kept.items():
            if isinstance(track, Track) and tick < self._frames.open - 2:
                self._kept[tick] = shelf.put(track)
        self._frames.put_away(shelf)

    def _track_at(self, tick: int) -> Track | None:
        return at_hand(self._kept.get(tick))

    def _step(self, track: Track | None, tick: int, frame: Frame) -> Track | None:
        eventful = tick in self.events or tick in self._book.by_tick or tick == self._anchor[0]
        if eventful or track is None or track.rivals or tick < self.allowance.plain_from:
            return self._step_closely(track, tick)
        try:
            return self._plain.step(track, frame, self._plain.period)
        except Diverged:
            return self._step_closely(track, tick)

    def _step_closely(self, track: Track | None, tick: int) -> Track | None:
        frames, event = self._frames, self.events.get(tick, PLAIN)
        pair = frames[max(tick - 1, frames.oldest)], frames[tick]
        track, judged, diverged = self.allowance.step(track, tick, pair, event, self._book.by_tick)
        self._report(judged)
        if diverged:
            self.settling, self.diverged_at = True, max(tick, self.diverged_at or tick)
        moved = track and track.rivals and not track.rivals.lead
        broken = diverged or moved or event.paused or event.start is not None or event.unforeseen > _BREAK
        if tick == self._anchor[0] or (broken and tick > self._anchor[0]):
            self._anchor = tick, track
        return track

    def _report(self, judged: list[Judged]) -> None:
        for one in judged:
            verdict: Verdict = "used" if one.used else "unused" if math.isnan(one.predicted) else "outlier"
            filed = self._book.by_tick[tick_at_or_after(one.result.sampled_at, self._frames.period)]
            if filed[one.result] != verdict:
                filed[one.result] = verdict
                self.judged.append((one, verdict))

    def save(self) -> dict[str, Any]:
        return {
            "kept": [(tick, self._track_at(tick)) for tick in self._kept],
            "events": list(self.events.items()),
            "diverged_at": self.diverged_at,
            "settling": self.settling,
            "allowance": [self.allowance.faults, self.allowance.reopened],
            "anchor": [*self._anchor, self._revised_since_record],
        }

    def load(self, saved: dict[str, Any]) -> None:
        for tick, track in saved["kept"]:
            self._kept[tick] = track and Track.load(track)
        self.track = self._track_at(self._frames.open - 1)
        self.events = {tick: Event(*event) for tick, event in saved["events"]}
        self.diverged_at, self.settling = saved["diverged_at"], saved["settling"]
        self.allowance = self.allowance.of(load_faults(saved["allowance"][0]), saved["allowance"][1])
        tick, track, self._revised_since_record = saved["anchor"]
        self._anchor = tick, track and Track.load(track)
