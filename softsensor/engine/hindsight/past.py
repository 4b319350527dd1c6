"""An engine's ticks as they finally stood, in blocks that can each be stepped through again alone."""

import math
from collections import deque
from collections.abc import Callable, Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from softsensor.engine.diagnosis.allowance import PLAIN, Allowance, Event, Stepped
from softsensor.engine.diagnosis.faults import Explanation, in_the_model
from softsensor.engine.diagnosis.wording import Diagnosis
from softsensor.engine.engine import Engine
from softsensor.engine.lab import Result
from softsensor.engine.tracker import Track
from softsensor.numerics.kernel import Array
from softsensor.samples import Estimate, LabCheck, Quality

_BLOCK = 512  # ticks; with the default window, the history still has the track at each multiple of this

Said = tuple[float, Quality, tuple[str, ...], tuple[LabCheck, ...], Diagnosis | None, bool]
"""Of a tick that was published: its time, quality, reasons, lab checks and diagnosis, and whether it had its inputs."""


class Block(NamedTuple):
    first: int  # tick
    start: Track | None  # at the tick before
    frames: Array  # (1 + ticks, columns), from the tick before
    events: dict[int, Event]
    results: dict[int, list[Result]]
    faults: tuple[Explanation, tuple[int, ...]]  # as `Allowance.of` takes them
    said: dict[int, Said]

    @property
    def end(self) -> int:
        return self.first + len(self.frames) - 1

    def at(self, tick: int) -> tuple[Array, bool]:
        """Its frame, and whether the observer started on it."""
        return self.frames[tick - self.first + 1], self.events.get(tick, PLAIN).start is not None

    def steps(self, allowance: Allowance) -> Iterator[Stepped]:
        track, frames = self.start, [*self.frames]
        for tick, pair in enumerate(pairwise(frames), self.first):
            stepped = allowance.step(track, tick, pair, self.events.get(tick, PLAIN), self.results)
            track = stepped.track
            yield stepped


class Past:
    """Of one engine, and of those that are restored from it. Each block goes to `keep` once it is whole."""

    def __init__(self, engine: Engine, keep: Callable[[Block], None]) -> None:
        self._keep, self._said = keep, dict[int, Said]()
        self._window = math.ceil(engine.config.window / engine.config.period)
        self._open: tuple[Block, Allowance] | None = None  # the block that is being gathered
        self._next, self._start = engine.history.earliest()
        self._follow(engine)

    def _follow(self, engine: Engine) -> None:
        self.engine, self._frames = engine, engine.history.frames
        engine.after_each_tick = self._take_the_oldest
        self._take_the_oldest()

    def goes_on_in(self, engine: Engine) -> bool:
        """If so, that engine is followed from now on."""
        frames = engine.history.frames
        same = engine.model is self.engine.model and frames.first == self._frames.first
        if not (same and frames.oldest < self._frames.open <= frames.open):
            return False
        self._take(frames.oldest + (frames.oldest > frames.first))
        self._follow(engine)
        return True

    def add(self, estimate: Estimate) -> None:
        """The engine has just made it."""
        engine, (time, _, _, quality, reasons, lab) = self.engine, estimate
        self._said[self._frames.open - 1] = time, quality, reasons, lab, engine.diagnosis, engine.has_its_inputs

    def finish(self) -> None:
        self._take(self._frames.open)
        if self._open:
            self._keep(self._open[0])

    def _take_the_oldest(self) -> None:
        if self._frames.open - self._next >= self._frames.depth - 1:
            self._take(min(self._frames.open - self._window, _block_end(self._next)))

    def _take(self, end: int) -> None:
        history = self.engine.history
        while (first := self._next) < end:
            self._next, allowance = min(end, _block_end(first)), history.allowance
            said = {tick: self._said.pop(tick) for tick in range(first, self._next) if tick in self._said}
            faults = allowance.faults, allowance.reopened
            self._gather(Block(first, *history.between(first, self._next), faults, said), allowance)

    def _gather(self, new: Block, allowance: Allowance) -> None:
        if self._open is None:
            self._open = new._replace(start=self._start), allowance
            return
        old, earlier = self._open
        if old.faults == new.faults and new.first < _block_end(old.first):
            frames, results = np.concatenate((old.frames, new.frames[1:])), old.results | new.results
            new = old._replace(frames=frames, events=old.events | new.events, results=results, said=old.said | new.said)
        else:
            self._keep(old)
            new = new._replace(start=new.start or self._last_track(old, earlier, allowance))
        self._open = new, allowance

    def _last_track(self, block: Block, own: Allowance, following: Allowance) -> Track | None:
        """In the form that the following allowance goes on from."""
        track, tick, model = deque(block.steps(own), maxlen=1)[0].track, block.end - 1, self.engine.model
        if track is None or in_the_model(own.faults, tick, model) == in_the_model(following.faults, tick, model):
            return track
        return following.tracker(tick).take_over(track, own.tracker(tick), block.frames[-1])


def _block_end(first: int) -> int:
    return (first - 1) // _BLOCK * _BLOCK + _BLOCK + 1
