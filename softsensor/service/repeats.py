"""Knows the latest samples in the journal, which a source may send again after a restart."""

from collections.abc import Iterable

from softsensor.connectors.base import Reading
from softsensor.samples import Sample


class Repeats:
    def __init__(self, samples: Iterable[Sample] = ()) -> None:
        """In order of arrival."""
        self._said: dict[str, dict[float, tuple[float | None, int]]] = {}  # by signal and time
        for one in samples:
            self._said.setdefault(one.signal, {})[one.sampled_at] = _statement(one.value, one.quality)

    def has_come(self, reading: Reading) -> bool:
        """Only what was last said of a time counts, since a status may change, and change back."""
        said, time = self._said.get(reading.signal), reading.sampled_at
        if said is None or time is None or time not in said:
            return False
        before, said[time] = said[time], _statement(reading.value, reading.quality)
        return before == said[time]


def _statement(value: float, quality: int) -> tuple[float | None, int]:
    return value if value == value else None, quality
