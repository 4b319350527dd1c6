"""The filter's way through a block once more, with all that the smoother needs to know of each step."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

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
    frame: Frame  # with the faults compensated
    before: Track | None  # the one that it follows from, unless the filter stood still or began anew
    diverged: bool


class Stretch(NamedTuple):
    """The ticks of a block that have a track."""

    tracker: Tracker
    observer: KalmanFilter
    ticks: list[Tick]
    states: Array  # (ticks, size)


def retraced(block: Block, tracker: Tracker) -> Stretch:
    assert isinstance(tracker.observer, KalmanFilter)
    earlier, ticks = block.start, []
    for tick, (track, _, diverged) in enumerate(block.steps(tracker), block.first):
        event, (frame, started) = block.events.get(tick), block.at(tick)
        if track:
            broken = diverged or started or (event and event.paused)
            ticks.append(Tick(tick, track, tracker.compensated(track, frame), None if broken else earlier, diverged))
        earlier = track
    return Stretch(tracker, tracker.observer, ticks, np.array([tick.track.state for tick in ticks]))


def steps_of(stretch: Stretch, block: Block, doubted: NDArray[np.bool]) -> Steps:
    tracker, observer, ticks, states = stretch
    layout, size = observer.layout, len(observer.basis)
    predictions = [_prediction(observer, tick, tracker.period) for tick in ticks]
    z, phi, Q = map(np.array, zip(*predictions, strict=True))
    first = states[0] if ticks[0].before is None else ticks[0].before.state
    P = layout.column(np.concatenate((first[None], states)), "P")
    P_predicted = phi @ P[:-1] @ phi.mT + Q
    for i, tick in enumerate(ticks):
        if tick.before and tick.before.bank and (noise := tick.before.bank.verdict.noise) is not None:
            P_predicted[i] += tracker.period * phi[i] @ noise @ phi[i].T
        if tick.number in block.events and tick.before is not None and block.events[tick.number].doubt:
            P_predicted[i] = layout.split(_unmeasured(tick, block, tracker)).P
    return Steps(P[:-1], phi, P_predicted, P[1:], (states[:, :size] - z) @ observer.project.T, doubted)


def _prediction(observer: KalmanFilter, tick: Tick, period: float) -> Prediction:
    size, k = observer.basis.shape
    if tick.before is not None:
        try:
            return observer.prediction(tick.before.state[:size], tick.frame, period)
        except Diverged:  # as good as a break
            pass
    return Prediction(tick.track.state[:size], np.zeros((k, k)), np.zeros((k, k)))


def _unmeasured(tick: Tick, block: Block, tracker: Tracker) -> State:
    """Its state without its readings. That has the confidence which the filter gave up as a lost signal came back."""
    assert tick.before is not None
    frame = tick.frame.copy()
    frame[tracker.observer.inputs :] = np.nan
    start = tick.before._replace(twin=None, rivals=None, bank=None)
    track = tracker.advance(start, tick.number, frame, block.events[tick.number], ()).track
    assert track is not None
    return track.state
