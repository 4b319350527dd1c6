"""What people ask of the lab book, and what it answers."""

from collections.abc import Mapping
from typing import NamedTuple

from softsensor.connectors.base import Reading
from softsensor.journal.lab_acts import Act, Action


class Note(NamedTuple):
    who: str = ""
    comment: str = ""
    address: str = ""


class Entry(NamedTuple):
    """One sample, with a value for each of its analytes."""

    sampled_at: float
    values: Mapping[str, float]
    sample: str = ""
    note: Note = Note()
    sure: bool = False  # whether to go ahead without a question


class Change(NamedTuple):
    """To the result of `signal` that was sampled at `sampled_at`."""

    action: Action
    signal: str
    sampled_at: float
    note: Note
    value: float | None = None  # these two of a correction, where they differ
    new_time: float | None = None
    sure: bool = False


class Plan(NamedTuple):
    steps: list[tuple[Reading, Act | None]]  # an act goes with its last reading, so that they are committed together
    doubts: list[str]  # what a person should be asked about first

    @property
    def acts(self) -> list[Act]:
        return [act for _, act in self.steps if act]


class Refused(Exception):
    """Nothing of the request was done."""

    def __init__(self, reason: str, signal: str = "") -> None:
        super().__init__(reason, signal)
        self.reason, self.signal = reason, signal


class Unsure(Exception):
    """Nothing was done, since the request needs an answer to these questions."""

    def __init__(self, doubts: list[str]) -> None:
        super().__init__(doubts)
        self.doubts = doubts
