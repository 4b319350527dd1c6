"""The filter's way through a block once more, with all that the smoother needs to know of each step."""

from collections.abc import Iterator
from itertools import groupby
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from softsensor.engine.diagnosis.allowance import PLAIN, Allowance
from softsensor.engine.hindsight.past import Block
from softsensor.engine.hindsight.smoother import Steps
from softsensor.engine.tracker import Track, Tracker
from softsensor.numerics.flow import Diverged
from softsensor.numerics.kernel import Array
from softsensor.observers.base import Frame, State
from softsensor.observers.kalman.filter import KalmanFilter, Prediction


class Tick(NamedTuple):
    number: int
    track: Track
    frame: Frame  # with the faults undone
    before: Track | None  # the one that it follows from, unless the filter stood still or began anew
    diverged: bool


class Stretch(NamedTuple):
    """Consecutive ticks that have a track, all of one tracker."""

    tracker: Tracker
    observer: KalmanFilter
    ticks: list[Tick]
    states: Array  # (ticks, size)


def stretches(block: Block, allowance: Allowance) -> list[Stretch]:
    found = []
    for tracker, group in groupby(_ticks(block, allowance), key=lambda pair: pair[0]):
        ticks = [tick for _, tick in group]
        assert isinstance(tracker.observer, KalmanFilter)
        found.append(Stretch(tracker, tracker.observer, ticks, np.array([tick.track.state for tick in ticks])))
    return found


def _ticks(block: Block, allowance: Allowance) -> Iterator[tuple[Tracker, Tick]]:
    earlier, tracker, frames = block.start, allowance.tracker(block.first - 1), [*block.frames]
    for i, (track, _, diverged) in enumerate(block.steps(allowance)):
        tick, frame = block.first + i, frames[i + 1]
        event = block.events.get(tick, PLAIN)
        broken = diverged or event.paused or event.start is not None
        if tick <= allowance.plain_from:
            broken |= allowance.tracker(tick) is not tracker or tick in allowance.reopened
            tracker, frame = allowance.tracker(tick), allowance.frame(tick, frames[i], frame)
        if track:
            yield tracker, Tick(tick, track, frame, None if broken else earlier, diverged)
        earlier = track


def steps_of(stretch: Stretch, block: Block, allowance: Allowance, doubted: NDArray[np.bool]) -> Steps:
    tracker, observer, ticks, states = stretch
    layout, (size, k) = observer.layout, observer.basis.shape
    predictions = [_prediction(observer, tick, tracker.period) for tick in ticks]
    z, phi, half_Q = map(np.array, zip(*predictions, strict=True))
    first = states[0] if ticks[0].before is None else ticks[0].before.state
    P = layout.column(np.concatenate((first[None], states)), "P")
    drift = half_Q[:, None] * np.eye(k)
    P_predicted = phi @ (P[:-1] + drift) @ phi.mT + drift
    for i, tick in enumerate(ticks):
        if tick.number in block.events and tick.before is not None and block.events[tick.number].doubt:
            P_predicted[i] = layout.split(_unmeasured(tick, block, allowance, observer)).P
    return Steps(P[:-1], phi, P_predicted, P[1:], (states[:, :size] - z) @ observer.project.T, doubted)


def _prediction(observer: KalmanFilter, tick: Tick, period: float) -> Prediction:
    size, k = observer.basis.shape
    if tick.before is not None:
        try:
            return observer.prediction(tick.before.state[:size], tick.frame, period)
        except Diverged:  # as good as a break
            pass
    return Prediction(tick.track.state[:size], np.zeros((k, k)), np.zeros(k))


def _unmeasured(tick: Tick, block: Block, allowance: Allowance, observer: KalmanFilter) -> State:
    """Its state without its readings. That has the confidence which the filter gave up as a lost signal came back."""
    assert tick.before is not None
    before, frame = block.frames[tick.number - block.first :][:2].copy()
    frame[observer.inputs :] = np.nan
    start = tick.before._replace(twin=None, rivals=None)
    track = allowance.step(start, tick.number, (before, frame), block.events[tick.number], {}).track
    assert track is not None
    return track.state
