"""A unit's segments, marks and lab acts, on their way to the journal."""

import logging
from collections import deque

from softsensor.engine.diagnosis.wording import Diagnosis
from softsensor.engine.timeline import Timeline
from softsensor.journal.lab_acts import Act
from softsensor.journal.layout import AFRESH, Cause
from softsensor.journal.marks import Kind, Mark
from softsensor.journal.recorder import Recorder

log = logging.getLogger(__name__)

_MOST_MARKS, _MOST_ACTS = 50, 500


class Diary:
    """What a journal that cannot be written has missed is told to it once it can."""

    def __init__(self, unit: str, recorder: Recorder | None) -> None:
        self._unit, self.recorder = unit, recorder
        self.marks = deque[Mark](maxlen=_MOST_MARKS)
        self.acts = deque[Act](recorder.latest_acts(_MOST_ACTS) if recorder else (), maxlen=_MOST_ACTS)
        self._afresh: tuple[Cause, float] | None = None
        self._suspects: set[str] | None = None
        self._started_at: float | None = None

    def begin(self, timeline: Timeline, cause: Cause) -> None:
        """A segment."""
        if cause in AFRESH:
            self._afresh = cause, timeline.clock
        if self.recorder:
            self.recorder.begin(timeline, cause)
        if cause in AFRESH:
            self.mark(timeline.clock, Kind.AFRESH, f"Started afresh, since {AFRESH[cause]}.")
        if cause in (Cause.RESTART, Cause.EDITED):  # what stands was marked when it was found
            found = timeline.engine.standing_diagnosis
            self._suspects = found.names if found else self._suspects

    def recover(self, timeline: Timeline) -> None:
        """The journal can be written again."""
        if (recorder := self.recorder) and not recorder.is_recording:
            missed = self._afresh and not recorder.has_segment_since(self._afresh[1])
            recorder.begin(timeline, self._afresh[0] if self._afresh and missed else Cause.JOURNAL_RECOVERED)
            for mark in self.marks:
                recorder.mark(mark)
            recorded = {_identity(act) for act in recorder.latest_acts(_MOST_ACTS)}
            for act in (act for act in self.acts if _identity(act) not in recorded):
                recorder.act(act)

    def mark(self, time: float, kind: Kind, text: str) -> None:
        if (mark := Mark(time, kind, text)) not in self.marks:  # a rebuild sees a batch begin once more
            self.marks.append(mark)
        if self.recorder:
            self.recorder.mark(mark)

    def act(self, act: Act) -> None:
        self.acts.append(act)
        if self.recorder:
            self.recorder.act(act)

    def follow(self, timeline: Timeline, time: float) -> None:
        """Call it after each tick."""
        self._follow_diagnosis(timeline.engine.diagnosis, time)
        modes, start = timeline.engine.config.modes, timeline.engine.last_start
        if (modes.batch or modes.reset) and start is not None and start != self._started_at:
            self._started_at = start
            self.mark(start - timeline.shift, Kind.BATCH, "A batch began.")

    def _follow_diagnosis(self, diagnosis: Diagnosis | None, time: float) -> None:
        if (suspects := diagnosis.names if diagnosis else None) != self._suspects:
            self._suspects = suspects
            text = diagnosis.reason if diagnosis else "the diagnosis no longer holds"
            log.warning("%s: %s.", self._unit, text)
            self.mark(time, Kind.DIAGNOSIS if diagnosis else Kind.CLEARED, f"{text[0].upper()}{text[1:]}.")


def _identity(act: Act) -> tuple[object, ...]:
    """Without its values, which a change of unit may have rounded."""
    return act.time, act.action, act.signal, act.sampled_at
