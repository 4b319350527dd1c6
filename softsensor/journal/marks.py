"""The moments in a unit's life that explain its trends."""

from enum import StrEnum
from typing import NamedTuple


class Kind(StrEnum):
    RESTART = "restart"
    EDIT = "edit"
    AFRESH = "afresh"
    BATCH = "batch"
    DIAGNOSIS = "diagnosis"
    CLEARED = "cleared"


class Mark(NamedTuple):
    time: float
    kind: Kind
    text: str
