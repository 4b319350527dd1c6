"""What later ticks hold against earlier ones: a diagnosis reaches back to its onset, and any other alarm for as long as
its evidence was building."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from softsensor.engine.faults.diagnosis import Diagnosis
from softsensor.engine.hindsight.past import Block, Said
from softsensor.engine.hindsight.retrace import Stretch
from softsensor.engine.publisher import Publisher
from softsensor.engine.tracker import Track
from softsensor.samples import Quality

_NEVER_PUBLISHED: Said = (0.0, Quality.BAD, (), (), False)
_BUILDING, _IN_DOUBT = 0.2, 0.5  # test ratios


class Doubt(NamedTuple):
    diagnosis: Diagnosis | None = None  # one that was given only later
    had_begun: bool = False  # whether another alarm had yet to be raised


class Doubts:
    """Takes a run's stretches from the last to the first."""

    def __init__(self, publisher: Publisher, period: float) -> None:
        self._publisher, self._period = publisher, period
        self._alarmed = False
        self._diagnosis: Diagnosis | None = None
        self._onset = math.inf  # tick

    def __call__(self, stretch: Stretch, block: Block) -> tuple[list[Doubt], NDArray[np.bool]]:
        """Per tick: the doubt of its row, and whether its readings are in doubt."""
        doubts, doubted = [], []
        for tick, track, *_ in reversed(stretch.ticks):
            _, quality, _, _, has_inputs = block.said.get(tick, _NEVER_PUBLISHED)
            if (found := self._publisher.diagnosis(track)) and found.harmful and tick < self._onset:
                self._diagnosis, self._onset = found, min(one.since for one in found.suspects) / self._period
            faulty, ratio = tick >= self._onset, self._test_ratio(track)
            outlier = any(one.outlier for one in track.residuals)
            self._alarmed = ratio > 1 or (self._alarmed and (ratio > _BUILDING or outlier))
            doubts.append(Doubt(self._diagnosis if faulty and not found else None, self._alarmed and ratio <= 1))
            misled = quality == Quality.BAD or not has_inputs or bool(track.rivals and track.rivals.split_in)
            doubted.append(faulty or self._alarmed or misled or outlier or ratio > _IN_DOUBT)
        return doubts[::-1], np.array(doubted[::-1])

    def _test_ratio(self, track: Track) -> float:
        """The largest, which is infinite while the lab's alarm stands."""
        tested = () if track.bank else track.residuals
        if any(one.overruled for one in track.residuals) or any(one.alarmed for one in tested):
            return math.inf
        return max([0.0, *self._publisher.test_ratios(track).tolist(), *(one.test_ratio for one in tested)])
