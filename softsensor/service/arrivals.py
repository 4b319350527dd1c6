"""Readings that wait for their unit, and the acknowledgements that wait for them."""

from dataclasses import dataclass, field
from typing import NamedTuple

from softsensor.connectors.base import Acknowledge, Reading
from softsensor.journal.lab_acts import Act


class Arrival(NamedTuple):
    reading: Reading
    at: float  # by the wall clock
    act: Act | None = None  # with the last reading of what a person did


@dataclass(slots=True)
class Receipt:
    """For one message, which may hold readings of several units."""

    acknowledge: Acknowledge
    units_left: int


@dataclass(slots=True)
class Batch:
    """What has come for one unit since its last turn."""

    arrivals: list[Arrival] = field(default_factory=list)
    receipts: list[Receipt] = field(default_factory=list)

    def acknowledge(self) -> None:
        """Once it is journalled."""
        for receipt in self.receipts:
            receipt.units_left -= 1
            if not receipt.units_left:
                receipt.acknowledge()
