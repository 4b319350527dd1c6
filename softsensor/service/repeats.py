"""Knows the latest samples in the journal, which a source may send again after a restart."""

from collections.abc import Iterable

from softsensor.connectors.base import Reading
from softsensor.samples import Sample


class Repeats:
    def __init__(self, samples: Iterable[Sample] = ()) -> None:
        """In order of arrival."""
        self._said = {(one.signal, one.sampled_at): _statement(one.value, one.quality) for one in samples}

    def has_come(self, reading: Reading) -> bool:
        """Only what was last said of a time counts, since a status may change, and change back."""
        if reading.sampled_at is None or (key := (reading.signal, reading.sampled_at)) not in self._said:
            return False
        before, self._said[key] = self._said[key], _statement(reading.value, reading.quality)
        return before == self._said[key]


def _statement(value: float, quality: int) -> tuple[float | None, int]:
    return value if value == value else None, quality
