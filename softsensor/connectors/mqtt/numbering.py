"""Whether a session has had a gap, which MQTT does not tell.

Mosquitto numbers a session's QoS 1 messages as it queues them. So an id is skipped for each one that it drops from a
full queue, or gives to another client under our name. A broker that numbers otherwise never passes for complete.
"""

from softsensor.connectors.mqtt.limits import MAX_BURST
from softsensor.connectors.mqtt.messages import Incoming
from softsensor.connectors.notes import Note

_IDS = 65535
_IN_A_ROW = 20  # ids, which show that the broker counts up
# EMQX numbers them only as it sends them, and by default keeps 1,000. Some live ones come before the end is seen.
_AS_A_FULL_QUEUE = range(1000, 1100)


class Numbering:
    def __init__(self, note: Note | None) -> None:
        """The `note` carries the last id over a clean stop."""
        self._note = note
        self._last: int | None = None
        self._in_a_row, self._reuses_ids = 0, False
        self._backlog: int | None = None  # its length so far, while one is being checked

    def load(self) -> None:
        if self._note and isinstance(last := self._note.read().get("packet_id"), int):
            self._last = last
            self._note.write()  # after a crash it would be out of date

    def save(self) -> None:
        if self._note and self._last:
            self._note.write(packet_id=self._last)

    def begin(self, *, resumed: bool, check: bool) -> None:
        """A connection. With `check`, any id out of turn is a gap until `end_check`."""
        self._last, self._backlog = self._last if resumed else None, 0 if check else None

    def end_check(self) -> bool:
        """Whether the backlog was as long as a full queue."""
        length, self._backlog = self._backlog, None
        return length in _AS_A_FULL_QUEUE

    def shows_gap(self, message: Incoming) -> bool:
        """Call it for each message."""
        if not message.qos:
            return False
        step = 1 if self._last is None else (message.packet_id - self._last) % _IDS
        is_back = not 0 < step < _IDS - MAX_BURST
        if is_back and message.resent:
            return False
        counts_up = self._in_a_row >= _IN_A_ROW and not self._reuses_ids
        self._last, self._in_a_row = message.packet_id, self._in_a_row + 1 if step == 1 else 0
        if self._backlog is not None:
            self._backlog += not message.resent
            return step != 1
        self._reuses_ids |= is_back
        return step != 1 and counts_up and not is_back
