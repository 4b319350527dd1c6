"""What later ticks hold against earlier ones: an alarm reaches back for as long as its evidence was building."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from softsensor.engine.diagnosis.allowance import Allowance
from softsensor.engine.diagnosis.wording import Diagnosis
from softsensor.engine.evidence import SUSPECT, WORTH_A_LOOK, WORTH_A_LOOK_IN_THE_LAB, Residuals
from softsensor.engine.hindsight.past import Block, Said
from softsensor.engine.hindsight.retrace import Stretch
from softsensor.observers.kalman.filter import Parts, strains
from softsensor.samples import Quality

_NEVER_PUBLISHED: Said = (0.0, Quality.BAD, (), (), None, False)


class Doubt(NamedTuple):
    diagnosis: Diagnosis | None = None
    had_begun: bool = False  # whether the alarm had yet to be raised


class Doubts:
    """Takes a run's stretches from the last to the first."""

    def __init__(self) -> None:
        self._alarmed = False
        self._diagnosis: Diagnosis | None = None

    def __call__(self, stretch: Stretch, block: Block, allowance: Allowance) -> tuple[list[Doubt], NDArray[np.bool]]:
        """Per tick: the doubt of its row, and whether its readings are in doubt."""
        evidence = Parts._make(stretch.observer.layout.column(stretch.states, name) for name in Parts._fields)
        of_online = strains(evidence).max(axis=1, initial=0).tolist()
        doubts, doubted, no_doubt, residuals = [], [], Doubt(), None
        for online, (tick, track, *_) in zip(reversed(of_online), reversed(stretch.ticks), strict=True):
            if track.residuals is not residuals:
                lab, outlier = _of_the_lab(residuals := track.residuals)
            _, quality, _, _, diagnosis, has_inputs = block.said.get(tick, _NEVER_PUBLISHED)
            self._diagnosis = diagnosis or self._diagnosis
            faulty = tick < allowance.plain_from and any(fault.holds(tick) for fault in allowance.faults)
            building = self._alarmed and (online > WORTH_A_LOOK or lab > WORTH_A_LOOK_IN_THE_LAB or outlier)
            alarm = online > 1 or lab > 1 or diagnosis is not None
            self._alarmed = alarm or building or faulty
            doubts.append(Doubt(self._diagnosis if faulty else diagnosis, not alarm) if self._alarmed else no_doubt)
            misled = quality == Quality.BAD or not has_inputs or bool(track.rivals and track.rivals.split_in)
            doubted.append(self._alarmed or misled or online > SUSPECT or lab > SUSPECT)
        return doubts[::-1], np.array(doubted[::-1])


def _of_the_lab(residuals: Sequence[Residuals]) -> tuple[float, bool]:
    """The largest strain, which is infinite while an alarm stands; and whether a last result was an outlier."""
    strain = max((math.inf if one.disagrees else one.strain for one in residuals), default=0.0)
    return strain, any(one.outlier for one in residuals)
