"""What people have done in a unit's lab book: when, who and why."""

from enum import StrEnum
from typing import NamedTuple

from softsensor.journal.reader import JournalReader, Segment


class Action(StrEnum):
    ENTERED = "entered"
    CORRECTED = "corrected"
    WITHDRAWN = "withdrawn"
    RESTORED = "restored"
    CONFIRMED = "confirmed"


class Act(NamedTuple):
    time: float  # by the wall clock
    action: Action
    signal: str
    sampled_at: float
    value: float
    former_sampled_at: float | None  # these two of the result that was corrected
    former_value: float | None
    sample: str  # the lab's own id
    comment: str
    who: str  # as they gave it
    address: str


def acts_of(journal: JournalReader, segment: Segment) -> list[Act]:
    """Oldest first."""
    if not journal.has_table("lab_acts"):
        return []
    rows = journal.query(
        f"SELECT {', '.join(Act._fields)} FROM lab_acts WHERE segment = ? ORDER BY number", [segment.id]
    )
    return [Act(time, Action(action), *rest) for time, action, *rest in rows]
