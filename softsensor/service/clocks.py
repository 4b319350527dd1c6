"""The times that the daemon gives its readings, by the wall clock or by the data's."""

import logging
import math

from softsensor.config.schema import Config
from softsensor.connectors.base import Reading
from softsensor.engine.timeline import Timeline
from softsensor.samples import Sample

log = logging.getLogger(__name__)

_LEAST_LEEWAY, _LEAST_TOLERANCE = 2.0, 10.0  # s


def leeway(config: Config) -> float:
    """How late a tick may still be published, and how far back the clock may step and be waited for."""
    return max(config.period, _LEAST_LEEWAY)


def arrival_in_data(reading: Reading, config: Config, timeline: Timeline | None) -> float | None:
    """None for a reading without a time, until another has started the clock."""
    signal, at = config.signals[reading.signal], reading.reported_at
    if at is None:
        at = -math.inf if reading.sampled_at is None else reading.sampled_at + signal.delay
    if timeline and (signal.lab or at == -math.inf):  # an old lab result does not mean a new log
        return max(at, timeline.clock)
    return None if at == -math.inf else at


def stamped(reading: Reading, arrived_at: float, timeline: Timeline) -> Sample:
    _, name, value, quality, sampled_at, _ = reading
    # Each reading without a time needs one of its own, also where the wall clock is coarse or stands still.
    received_at = max(arrived_at, timeline.clock + 1e-6 * (sampled_at is None))
    if sampled_at is None:
        sampled_at = received_at - timeline.engine.config.signals[name].delay
    return Sample(name, value + 0.0, int(quality), sampled_at, received_at)  # SQLite keeps no −0.0


class StampWatch:
    """Warns once of a source whose times are far from ours, since its signals would only be called stale.

    A backlog after an outage is old too, but passes in a moment.
    """

    def __init__(self, config: Config) -> None:
        self._config, self._tolerance = config, max(2 * config.period, _LEAST_TOLERANCE)
        self._off_since: dict[str, float] = {}
        self._warned = False

    def see(self, reading: Reading, arrived_at: float) -> None:
        signal = self._config.signals[reading.signal]
        if self._warned or signal.lab or reading.sampled_at is None:
            return
        played = reading.reported_at is not None
        offset = (reading.reported_at or reading.sampled_at + signal.delay) - arrived_at
        if abs(offset) <= self._tolerance:
            self._off_since.pop(reading.signal, None)
        elif played or arrived_at - self._off_since.setdefault(reading.signal, arrived_at) > self._tolerance:
            self._warned = True
            log.warning(
                "%s: the times of %s are %.0f s %s this computer's clock. %s",
                *(self._config.name, reading.signal, abs(offset), "ahead of" if offset > 0 else "behind"),
                "To follow `softsensor play`, give `run` --set clock=data too."
                if played
                else "Check both clocks, the config's timezone and the signal's delay.",
            )
