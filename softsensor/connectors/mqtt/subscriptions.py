"""Keeps the broker's session to the filters that are wanted now.

A subscription outlives the config that made it, and its messages take the room of real ones in the broker's queue.
MQTT cannot list a session's subscriptions. So they are noted in a file, and an unnoted one is known by what it brings.
"""

from paho.mqtt.matcher import MQTTMatcher

from softsensor.connectors.mqtt.filters import could_have_brought
from softsensor.connectors.mqtt.link import Link
from softsensor.connectors.notes import Note

_MOST_REMEMBERED = 100_000
_LONGEST_TOPIC = 1000


class Subscriptions:
    def __init__(self, filters: dict[str, int], note: Note) -> None:
        """`filters` has the QoS for each."""
        self._filters, self._note = filters, note
        self._wanted = MQTTMatcher()  # type: ignore[no-untyped-call]
        for one in filters:
            self._wanted[one] = one
        self._noted: list[str] | None = None
        self._ended: set[str] = set()

    def had_session(self) -> bool:
        """Whether the broker was left with a session, by this daemon or an earlier one."""
        if self._noted is None and isinstance(noted := self._note.read().get("filters"), list):
            self._noted = [one for one in noted if isinstance(one, str) and one.isprintable()]
        return self._noted is not None

    async def renew(self, link: Link) -> dict[str, int | None]:
        """Subscribe, and end what is no longer wanted. Returns the QoS that each was granted, or None."""
        self._ended.clear()
        granted = await link.requests.subscribe(self._filters)
        if self.had_session() and link.terms.resumed:
            await link.requests.unsubscribe([one for one in self._noted or () if one and one not in self._filters])
        if self._noted != list(self._filters):
            self._noted = list(self._filters)
            self._note.write(filters=self._noted)
        return granted

    def end_if_stray(self, link: Link, topic: str) -> None:
        """Call it for a message that no signal reads."""
        if not 0 < len(topic) <= _LONGEST_TOPIC or topic in self._ended or any(self._wanted.iter_match(topic)):  # type: ignore[no-untyped-call]
            return
        if len(self._ended) < _MOST_REMEMBERED:
            stray = [one for one in could_have_brought(topic) if one not in self._ended and one not in self._filters]
            self._ended.update(stray)
            link.requests.unsubscribe_soon(stray)
