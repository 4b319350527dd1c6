"""The contract between the daemon and a connection to one server."""

from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol, TypeVar, runtime_checkable

from softsensor.samples import Estimate, Quality, Ruling

K = TypeVar("K")
T = TypeVar("T")


class Reading(NamedTuple):
    """A value as it comes off the wire, before the daemon stamps its arrival.

    `sampled_at` is None when the source gave no time. `reported_at` is the arrival that a played log
    records; only the data clock heeds it.
    """

    unit: str
    signal: str
    value: float
    quality: Quality | Ruling
    sampled_at: float | None
    reported_at: float | None = None


Acknowledge = Callable[[], None]

Deliver = Callable[[list[Reading], Acknowledge | None], None]
"""Hands one message's readings to the daemon. It is called on the event loop and never blocks.

The daemon calls the acknowledgement once, on the event loop and in each unit's order of delivery, when the
readings are journalled or have been dropped for good.
"""


@dataclass
class Status:
    """The health of a connection, for the page and the metrics."""

    connected: bool = False
    problem: str = ""
    connections: int = 0
    dropped: Counter[str] = field(default_factory=Counter)
    clock_skew: float | None = None
    unreadable: tuple[str, ...] | None = None
    """For a folder: the files that cannot be read, oldest first."""


class Connector(Protocol):
    """One connection, shared by every unit that names the same server with the same settings."""

    @property
    def name(self) -> str:
        """The server's address, without credentials."""

    @property
    def units(self) -> frozenset[str]: ...

    @property
    def status(self) -> Status: ...

    async def run(self) -> None:
        """Connect, and reconnect for ever. Cancelling it closes the connection cleanly."""

    def publish(self, unit: str, estimate: Estimate) -> None:
        """Send an estimate without blocking. While disconnected it is dropped, never queued."""


class Progress(NamedTuple):
    """How far a unit's journal goes: in all, and for each signal that has had a reading."""

    stopped_at: float
    last_sampled: Mapping[str, float]
    last_value: Mapping[str, float]
    troubled: frozenset[str]
    """The signals that had a problem."""


@runtime_checkable
class Resuming(Protocol):
    """A Connector that has to know what came before the daemon was stopped."""

    def resume(self, unit: str, progress: Progress) -> None:
        """Is called before `run`, for each unit that goes on from its journal."""


def grouped(items: Iterable[T], key: Callable[[T], K]) -> dict[K, list[T]]:
    """A connection serves thousands of units, so whatever it looks up is filed once."""
    groups: dict[K, list[T]] = {}
    for item in items:
        groups.setdefault(key(item), []).append(item)
    return groups
