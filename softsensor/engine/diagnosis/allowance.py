"""One tick of estimation, with the faults that were found undone."""

import math
from collections.abc import Iterable, Mapping
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from softsensor.config.schema import Config
from softsensor.engine.compiled import Compiled
from softsensor.engine.diagnosis.faults import FOREVER, Explanation, columns_of, corrected, in_the_model, mended_model
from softsensor.engine.lab import Result
from softsensor.engine.tracker import Judged, Track, Tracker
from softsensor.errors import ConfigError
from softsensor.models.model import Model
from softsensor.numerics.flow import Diverged
from softsensor.observers.base import Frame, Observer
from softsensor.observers.kalman.filter import KalmanFilter
from softsensor.observers.registry import bare_observer, build_observer


class Event(NamedTuple):
    """What sets a tick apart from a plain step."""

    paused: bool = False
    start: list[float] | None = None  # the measurements to start afresh from
    doubt: float = 0.0
    unforeseen: float = 0.0
    without_lab: bool = False
    batch: list[float] | None = None  # the batch's own numbers, with a start
    lost: list[list[float]] | None = None  # with a doubt: each input that was lost, as its column and its value now
    spared: list[int] | None = None  # the inputs that cannot be believed now, and that the observer can do without
    mid_run: bool = False  # whether the run began earlier, unseen, or from other numbers than it was given


PLAIN = Event()
COASTS_TO_LOSE_TRACK = 3
"""After so long without a signal, the doubt is 1."""


class Stepped(NamedTuple):
    track: Track | None
    judged: list[Judged]
    diverged: bool = False


def kalman_filter(config: Config, model: Model, like: Observer) -> KalmanFilter:
    """The filter that assumes of the kinetics what `like` does. Raises Unsuitable."""
    observer = bare_observer("ekf" if like.uses_kinetics else "rate-filter", config, model)
    assert isinstance(observer, KalmanFilter)
    return observer


class Allowance:
    """Never changes. At each tick in `reopened` the estimate loses its confidence, since a fault is older than that."""

    def __init__(self, config: Config, parts: Compiled, faults: Explanation = (), reopened: Iterable[int] = ()) -> None:
        self._config, self._parts, self._model = config, parts, parts.model
        self.faults, self.reopened = faults, tuple(reopened)
        self._trackers: dict[Explanation, Tracker] = {(): parts.tracker}
        self._measurements = {name: i - len(parts.model.inputs) for name, i in columns_of(parts.model).items()}
        self.plain_from = (
            max((*(fault.until + 1 + self.reach for fault in faults), *self.reopened), default=-FOREVER) + 1
        )
        """From this tick on it changes nothing."""

    def of(self, faults: Explanation, reopened: Iterable[int]) -> "Allowance":
        return Allowance(self._config, self._parts, faults, reopened)

    @property
    def reach(self) -> int:
        """The most ticks by which it moves a lab result."""
        return max((abs(round(fault.size)) for fault in self.faults if fault.kind == "clock"), default=0)

    def tracker(self, tick: int) -> Tracker:
        """The one whose track holds at `tick`."""
        if (faults := in_the_model(self.faults, tick, self._model)) not in self._trackers:
            self._trackers[faults] = Tracker(self._observer(faults), self._config.period)
        return self._trackers[faults]

    def has_come_unstuck(self, frame: Frame) -> bool:
        stuck = (fault for fault in self.faults if fault.kind == "stuck" and fault.until == FOREVER)
        return any(abs(frame[columns_of(self._model)[fault.target]] - fault.level) > 0 for fault in stuck)

    def frame(self, tick: int, before: Frame, frame: Frame) -> Frame:
        return corrected(np.array([before, frame]), tick - 1, self.faults, self._model)[1]

    def step(
        self,
        track: Track | None,
        tick: int,
        frames: tuple[Frame, Frame],
        event: Event,
        lab: Mapping[int, Iterable[Result]],
    ) -> Stepped:
        """`frames` are those of the tick before and of this one. `lab` has the results by the tick of their times."""
        tracker, frame, results = self._parts.tracker, frames[1], {one: one for one in lab.get(tick, ())}
        dt = tracker.period
        if event.start is not None:
            frame, dt = np.concatenate([frame[: len(self._model.inputs)], event.start]), 0.0
        if tick < self.plain_from:
            tracker, frame, results = self.tracker(tick), self.frame(tick, frames[0], frame), self._results(tick, lab)
            track = track and self._carried_into(track, tick, frame)
        if event.start is not None:
            track = tracker.start(frame, event.batch)
        if event.mid_run and track:
            track = tracker.set_adrift(track, frame)
        unused = [Judged(result, math.nan, math.nan, False) for result in results.values()]
        if track is None or event.paused:
            return Stepped(track, unused)
        if event.doubt:
            seconds = COASTS_TO_LOSE_TRACK * self._config.coast * bool(event.lost or event.unforeseen)
            unseen = tracker.moved_by(track, frame, event.lost or (), seconds)
            track = tracker.unsettle(track, frame, event.doubt, event.unforeseen, unseen)
        try:
            if not results or event.without_lab:
                return Stepped(tracker.step(track, frame, dt), unused)
            track, judged = tracker.step_with_lab(track, frame, dt, results)
        except Diverged:
            return Stepped(tracker.set_adrift(tracker.start(frame), frame), unused, diverged=True)
        return Stepped(track, [one._replace(result=results[one.result]) for one in judged])

    def _carried_into(self, track: Track, tick: int, frame: Frame) -> Track:
        before, tracker = self.tracker(tick - 1), self.tracker(tick)
        if tracker is not before:
            track = tracker.take_over(track, before, frame)
        return tracker.reopen(track, frame) if tick in self.reopened else track

    def _results(self, tick: int, lab: Mapping[int, Iterable[Result]]) -> dict[Result, Result]:
        """The results that were drawn on this tick: each as it should have been, and as it was written."""
        shifts = {0, *(round(fault.size) for fault in self.faults if fault.kind == "clock")}
        results = {}
        for written_at, written in (
            (tick + shift, one) for shift in sorted(shifts) for one in lab.get(tick + shift, ())
        ):
            drawn_at, measurement, value = written_at, written.measurement, written.value
            for fault in (fault for fault in self.faults if fault.holds(written_at)):
                target, other = self._measurements.get(fault.target), self._measurements.get(fault.other)
                if fault.kind == "swap" and target is not None and other is not None:
                    measurement = {target: other, other: target}.get(measurement, measurement)
                elif target == measurement and fault.kind == "clock":
                    drawn_at -= round(fault.size)
                elif target == measurement and fault.kind in ("offset", "drift", "gain"):
                    value -= fault.size * fault.excess(value, written_at)
            if drawn_at == tick:
                results[written._replace(measurement=measurement, value=value)] = written
        return results

    def _observer(self, faults: Explanation) -> Observer:
        """The chosen one, unless the mended model asks more than it can do."""
        parts, config = self._parts, self._parts.as_estimated(self._config)
        model = mended_model(config, faults)
        if all(fault.kind == "value" for fault in faults):
            with suppress(ConfigError):
                return build_observer(config, model)
        return kalman_filter(config, model, parts.observer)
