"""From messages to readings, each delivered once and acknowledged only after the daemon has it."""

import time
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

from softsensor.connectors.base import Deliver, Reading
from softsensor.connectors.drops import Drop
from softsensor.connectors.health import Health
from softsensor.connectors.mqtt.availability import Availability
from softsensor.connectors.mqtt.duplicates import Duplicates
from softsensor.connectors.mqtt.held import HeldValues
from softsensor.connectors.mqtt.limits import MAX_UNACKNOWLEDGED, MAX_WAITING_READINGS, Unread, Unusable, payload_limit
from softsensor.connectors.mqtt.link import Link
from softsensor.connectors.mqtt.messages import Incoming
from softsensor.connectors.mqtt.topics import Route

Reader = Callable[[Incoming], list[Reading]]
"""Makes readings of a message, or raises Unusable."""


@dataclass(slots=True)
class _Receipt:
    send: Callable[[], None]
    due: bool


class Inbox:
    """Hands readings to the daemon, and acknowledges messages in the order of their arrival.

    The order holds across connections: a redelivered message is not acknowledged as a duplicate while
    its first copy still waits for the journal.
    """

    def __init__(self, deliver: Deliver, online: Sequence[Route], health: Health) -> None:
        """`online` has the signals whose times should be close to the wall clock."""
        self._deliver, self._health = deliver, health
        self._online = {route.key for route in online}
        self.held, self.availability = HeldValues(online), Availability(online, health)
        self._waiting = 0  # readings
        self._duplicates = Duplicates()
        self._receipts: deque[_Receipt] = deque()

    def has_room(self) -> bool:
        return self._waiting < MAX_WAITING_READINGS

    def restate(self, readings: list[Reading]) -> None:
        """Deliver what `held` has found."""
        if readings := [reading for reading in readings if not self._duplicates.repeated(reading)]:
            self._deliver(readings, None)

    def receive(self, link: Link, message: Incoming, readers: Sequence[Reader]) -> None:
        receipt = _Receipt(partial(link.acknowledge, message.packet_id, message.qos), due=False)
        try:
            if readings := self._read(message, readers):
                self._deliver(readings, partial(self._release, receipt, len(readings)))
                self._waiting += len(readings)
        except Unusable as fault:
            readings = []
            self._drop([fault], message)
        except Exception as error:  # unacknowledged, the message would come back for ever
            readings = []
            self._health.drop(Drop.INTERNAL_ERROR, message.topic, type(error).__name__)
        if readings or message.qos:
            receipt.due |= not readings
            self._queue(receipt)

    def when_caught_up(self, action: Callable[[], None]) -> None:
        """Call `action` once the daemon has acknowledged everything that came so far."""
        if len(self._receipts) < MAX_UNACKNOWLEDGED:
            self._queue(_Receipt(action, due=True))

    def _read(self, message: Incoming, readers: Sequence[Reader]) -> list[Reading]:
        if len(message.payload) > (most := payload_limit(message.topic)):
            raise Unread(Drop.TOO_LARGE, f"it has more than {most} bytes")
        if len(self._receipts) >= MAX_UNACKNOWLEDGED:
            raise Unread(Drop.QUEUE_FULL, f"{MAX_UNACKNOWLEDGED} others wait for the daemon")
        if self._duplicates.redelivered(message):
            raise Unusable(Drop.DUPLICATE, "the broker sent it again")
        readings, faults = [], []
        for reader in readers:  # several where filters overlap
            try:
                readings += reader(message)
            except Unusable as fault:
                faults.append(fault)
        faults = [fault for fault in faults if not (readings and fault.reason is Drop.UNMATCHED)]
        if message.retain:
            readings = self._of_known_age(readings, faults)
        if faults:
            self._drop(faults, message)
        fresh = [reading for reading in readings if not self._duplicates.repeated(reading)]
        if readings and not fresh:
            raise Unusable(Drop.DUPLICATE, "its time and value have come before")
        for reading in fresh:
            if self._duplicates.latest[reading[:2]] is reading:
                self.held.hear(reading, message)
                self.availability.check_heard(reading[:2])
            if reading.sampled_at is not None and not message.retain and reading[:2] in self._online:
                self._health.status.clock_skew = reading.sampled_at - time.time()
        return fresh

    def _of_known_age(self, retained: list[Reading], faults: list[Unusable]) -> list[Reading]:
        """The others only bear on the held values, and add to `faults`."""
        retained = [*map(self.availability.of_retained, retained)]
        if untimed := [reading for reading in retained if reading.sampled_at is None]:
            faults.append(Unusable(Drop.UNKNOWN_AGE, "it is retained and has no time"))
            self.restate([status for reading in untimed for status in self.held.compare(reading)])
        return [reading for reading in retained if reading.sampled_at is not None]

    def _drop(self, faults: Sequence[Unusable], message: Incoming) -> None:
        self._health.drop(faults[0].reason, message.topic, str(faults[0]))
        if not message.retain and any(isinstance(fault, Unread) for fault in faults):
            self.restate(self.held.missed(message.topic))

    def _queue(self, receipt: _Receipt) -> None:
        self._receipts.append(receipt)
        self._send_due()

    def _release(self, receipt: _Receipt, readings: int) -> None:
        receipt.due = True
        self._waiting -= readings
        self._send_due()

    def _send_due(self) -> None:
        while self._receipts and self._receipts[0].due:
            self._receipts.popleft().send()
