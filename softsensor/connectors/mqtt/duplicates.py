"""What has come before."""

from collections import OrderedDict

from softsensor.connectors.base import Reading
from softsensor.connectors.mqtt.limits import MAX_BURST
from softsensor.connectors.mqtt.messages import Incoming


class Duplicates:
    """Knows a reading by its time, and a message without a time by its packet id."""

    def __init__(self) -> None:
        self._latest: dict[tuple[str, str], Reading] = {}
        """By unit and signal. It outlasts `_recent` for rare signals."""
        self._recent: OrderedDict[tuple[str, str, float], tuple[float, int]] = OrderedDict()
        self._packets: dict[int, int] = {}  # fingerprints, by packet id

    def redelivered(self, message: Incoming) -> bool:
        if not message.qos:
            return False
        fingerprint = hash((message.topic, message.payload))
        known = self._packets.get(message.packet_id) == fingerprint
        self._packets[message.packet_id] = fingerprint
        return known and message.resent

    def repeated(self, reading: Reading) -> bool:
        """Only what was last said of a time counts as said, since a status may turn bad and good again."""
        unit, signal, value, quality, sampled_at, _ = reading
        latest = self._latest.get((unit, signal))
        if sampled_at is not None:
            key = unit, signal, sampled_at
            if self._recent.get(key) == (value, quality) or (latest and latest[:5] == reading[:5]):
                return True
            self._recent[key] = value, quality
            if len(self._recent) > MAX_BURST:
                self._recent.popitem(last=False)
            if latest and sampled_at < (latest.sampled_at or 0.0):
                return False
        self._latest[unit, signal] = reading
        return False
