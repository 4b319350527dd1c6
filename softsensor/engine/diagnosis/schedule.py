"""When the next examination is due. Each costs as much as thousands of ticks, so they thin out while little changes."""

import math
from typing import NamedTuple

from softsensor.engine.diagnosis.faults import FOREVER

_SHORTEST, _SOON, _LONGEST = 20, 120, 2880  # ticks to wait
_SLOWING = 1.5
_GROWTH = {True: 1 / 3, False: 1 / 6}  # of the record, to wait for after a verdict that is settled or not
_WORSE = 1.4  # times the suspicion that was last examined, or that proved harmless
_FORGIVING = 300_000  # ticks in which the latter is forgotten
_MOST_EXCUSED = 2.0  # times that, by one verdict; a single upset must not make it deaf for months


class Schedule(NamedTuple):
    last: int = -FOREVER  # the tick on which the last one began
    wait: float = 0.0  # ticks
    examined: float = 0.0  # the suspicion that it began with
    harmless: float = 0.0  # the largest that has proved harmless, as of then
    open_to_doubt: bool = False
    suspicion: float = 0.0  # 0 unless it calls for a look
    alarmed: bool = False
    rose_at: int = -FOREVER  # the tick from which it has called for one without a pause
    seen_at: int = -FOREVER
    misfit_at: float = 0.0  # when the online readings last did not fit, until the lab has had its say; else 0
    alarmed_at: int = -FOREVER  # the last tick on which the evidence lowered the quality
    owed: float = 0.0  # the largest suspicion since the last one began, if that calls for another

    @property
    def is_open(self) -> bool:
        return self.open_to_doubt or bool(self.misfit_at or self.owed)

    def noting(self, suspicion: float) -> "Schedule":
        """A filter soon absorbs a step, so a suspicion that has passed by the time of the next one still counts."""
        return self._replace(owed=suspicion) if suspicion > max(1.0, self.owed, _WORSE * self.examined) else self

    def after(self, tick: int, suspicion: float, *, alarmed: bool) -> "Schedule":
        if not (alarmed or suspicion > max(1.0, _WORSE * self._harmless_at(tick))):
            return self._replace(suspicion=0.0, alarmed=False)
        goes_on = tick - self.seen_at <= _SHORTEST
        return self.noting(suspicion)._replace(
            suspicion=suspicion,
            alarmed=alarmed,
            alarmed_at=tick if alarmed else self.alarmed_at,
            rose_at=self.rose_at if goes_on else tick,
            seen_at=tick,
        )

    def is_due(self, tick: int, *, standing: bool) -> bool:
        waited = tick - self.last
        if (self.owed or self.suspicion > _WORSE * self.examined) and waited >= max(
            _SHORTEST, min(self.wait / 4, _SOON)
        ):
            return True
        return waited >= self.wait and bool(self.suspicion or standing or self.open_to_doubt)

    def begun(self, tick: int) -> "Schedule":
        return self._replace(
            last=tick, examined=max(self.suspicion, self.owed), owed=0.0, harmless=self._harmless_at(tick)
        )

    def ended(
        self, ticks: int, *, changed: bool, settled: bool, harmless: bool, open_to_doubt: bool, allowed: bool
    ) -> "Schedule":
        """After a verdict on a record of so many ticks."""
        least = max(_SHORTEST, _GROWTH[settled] * ticks)
        wait = least if changed else min(max(_SLOWING * self.wait, least), _LONGEST)
        if self.alarmed and self.last - self.rose_at < _SHORTEST:  # it saw too little of what has begun
            wait, open_to_doubt = _SHORTEST, True
        return self._replace(
            wait=wait,
            examined=min(self.examined, 1.0) if allowed else self.examined,
            harmless=max(self.harmless, min(self.examined, _MOST_EXCUSED * max(self.harmless, 1.0)) * harmless),
            open_to_doubt=open_to_doubt,
            owed=0.0 if allowed else self.owed,
        )

    def _harmless_at(self, tick: int) -> float:
        return self.harmless * math.exp((self.last - tick) / _FORGIVING)
