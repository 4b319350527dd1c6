"""The contract between the daemon and a connection to one server."""

from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from enum import StrEnum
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


@dataclass(slots=True)
class SharedAcknowledge:
    """An acknowledgement on a connection that sends them in order, and that serves other units too."""

    send: Acknowledge
    holds_up_others: Callable[[], bool]

    def __call__(self) -> None:
        self.send()


Deliver = Callable[[list[Reading], Acknowledge | None], None]
"""Hands one message's readings to the daemon. It is called on the event loop and never blocks.

The daemon calls the acknowledgement once, on the event loop and in each unit's order of delivery, when the
readings are journalled or have been dropped for good. One that holds up others does not wait for a stalled unit.
"""


class Fault(StrEnum):
    """A standing problem of a connection that is up, and that calls for a person. These become metric labels."""

    CLOCK = "clock"
    REFUSED = "refused"
    UNWRITTEN = "unwritten"


@dataclass
class Status:
    """The health of a connection, for the page and the metrics."""

    connected: bool = False
    problem: str = ""
    connections: int = 0
    dropped: Counter[str] = field(default_factory=Counter)
    clock_skew: float | None = None
    faults: Mapping[Fault, str] = field(default_factory=dict)
    """The first notice of each kind."""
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
    is_covered: bool = False
    """Whether an earlier session with a broker reads for the unit until the new one is up, as in a reload."""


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
