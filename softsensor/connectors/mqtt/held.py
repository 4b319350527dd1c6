"""Signals that are sent only when they change. Their silence shows nothing once a message may have been missed."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from softsensor.connectors.base import Progress, Reading
from softsensor.connectors.mqtt.messages import Incoming
from softsensor.connectors.mqtt.topics import Key, Route
from softsensor.samples import Quality


@dataclass
class _Value:
    reading: Reading
    topic: str
    queued: bool = True  # whether the broker keeps its messages for us
    doubted: bool = False
    lost: bool = False  # a change may be gone for good, so only its source can end the doubt


class HeldValues:
    """Most methods return readings that give a held value a new status."""

    def __init__(self, routes: Iterable[Route]) -> None:
        self._routes = {route.key: route for route in routes if route.only_on_change or route.source.availability}
        self._values: dict[Key, _Value] = {}

    def resume(self, unit: str, progress: Progress) -> None:
        for name, value in progress.last_value.items():
            if route := self._routes.get((unit, name)):
                quality = Quality.UNCERTAIN if name in progress.troubled else Quality.GOOD
                reading = Reading(unit, name, value, quality, progress.last_sampled[name])
                self._values[unit, name] = _Value(reading, route.topic)

    def hear(self, reading: Reading, message: Incoming) -> None:
        """Call it for each reading that is its signal's latest."""
        if reading[:2] in self._routes:
            self._values[reading[:2]] = _Value(reading, message.topic, queued=message.qos > 0)

    def compare(self, retained: Reading) -> list[Reading]:
        """A retained reading without a time may be of any age. But it bears out a held value, or casts doubt on it."""
        if (value := self._values.get(retained[:2])) is None:
            return []
        value.lost = value.reading[2:4] != retained[2:4]
        return self._doubt([value]) if value.lost else self._trust([value])

    def disconnected(self) -> list[Reading]:
        for value in self._values.values():
            value.lost |= not value.queued
        return self._doubt(list(self._values.values()))

    def caught_up(self) -> list[Reading]:
        """The broker has sent what it kept for us."""
        return self._trust([value for value in self._values.values() if not value.lost])

    def missed(self, topic: str | None = None) -> list[Reading]:
        """A message on that topic is lost, or messages on any."""
        return self._lose([value for value in self._values.values() if topic in (None, value.topic)])

    def orphaned(self, signals: Iterable[Key]) -> list[Reading]:
        """Their source has died."""
        return self._lose([self._values[key] for key in signals if key in self._values])

    def _lose(self, values: Sequence[_Value]) -> list[Reading]:
        for value in values:
            value.lost = True
        return self._doubt(values)

    def _doubt(self, values: Sequence[_Value]) -> list[Reading]:
        trusted = [value for value in values if not value.doubted and value.reading.quality == Quality.GOOD]
        for value in trusted:
            value.doubted = True
        return [value.reading._replace(quality=Quality.UNCERTAIN) for value in trusted]

    def _trust(self, values: Sequence[_Value]) -> list[Reading]:
        doubted = [value for value in values if value.doubted]
        for value in doubted:
            value.doubted = False
        return [value.reading for value in doubted]
