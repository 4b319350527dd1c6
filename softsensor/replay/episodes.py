"""The stretches of a run in which a diagnosis stood."""

from collections import deque
from typing import NamedTuple

from softsensor.engine.faults.diagnosis import Diagnosis

_MOST_KEPT = 20


class Episode(NamedTuple):
    start: float
    end: float
    diagnosis: Diagnosis  # the last, which had the most evidence


class Episodes:
    """Keeps the latest few."""

    def __init__(self, period: float) -> None:
        self._period = period
        self.latest: deque[Episode] = deque(maxlen=_MOST_KEPT)
        self.count = 0

    def add(self, time: float, diagnosis: Diagnosis) -> None:
        goes_on = bool(self.latest) and abs(time - self.latest[-1].end) < 1.5 * self._period
        self.count += not goes_on
        self.latest.append(Episode(self.latest.pop().start if goes_on else time, time, diagnosis))
