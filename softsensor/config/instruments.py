"""How a reading differs from what it measures."""

from itertools import pairwise
from typing import Self

from pydantic import Field, field_validator, model_validator

from softsensor.config.base import Section, Term, UnitText


class Offset(Section):
    """How much too high a signal reads, in its unit, or in its calibration's. A bare number is a known `value`."""

    value: float = 0.0
    """The offset, or its first guess."""
    sd: float = Field(0.0, ge=0)
    """Standard deviation of that guess. With it the offset is estimated, whenever the plant shows it."""
    drift: float = Field(0.0, ge=0)
    """Standard deviation of its change in one hour."""

    @property
    def estimated(self) -> bool:
        return bool(self.sd or self.drift)


class Calibration(Section):
    """From a reading, such as a conductivity or a peak area, to what it stands for. Give a table or an expression."""

    unit: UnitText
    """The unit of what it stands for."""
    table: tuple[tuple[float, float], ...] = ()
    """Pairs of a reading and what it stands for, joined by straight lines."""
    expression: Term | None = None
    """A formula of `reading`, which is the bare number."""
    range: tuple[float, float] | None = None
    """The readings that it holds for. Others are rejected. An expression needs it; a table's is from its first to
    its last reading, and a wider one continues its ends."""

    @field_validator("table", mode="before")
    @classmethod
    def _of_pairs(cls, table: object) -> object:
        if isinstance(table, list) and not all(isinstance(pair, list | tuple) and len(pair) == 2 for pair in table):
            raise ValueError("needs a pair for each point, with the reading first, such as [[0, 0], [540, 0.11]].")
        return table

    @model_validator(mode="after")
    def _usable(self) -> Self:
        if bool(self.table) == bool(self.expression):
            raise ValueError('give either a table, such as [[0, 0], [540, 0.11]], or an expression of "reading".')
        if self.expression and not self.range:
            raise ValueError("say which readings the expression holds for, such as range = [0, 1400].")
        if self.range and self.range[0] >= self.range[1]:
            raise ValueError("the range needs the lower reading first.")
        if len(self.table) == 1:
            raise ValueError("the table needs two pairs or more. For a line through zero, add [0, 0].")
        for before, after in pairwise(self.table):
            pairs = f"[{after[0]:g}, {after[1]:g}] follows [{before[0]:g}, {before[1]:g}]"
            if after[0] <= before[0]:
                raise ValueError(f"in the table {pairs}. Put the reading first in each pair, in rising order.")
            if (after[1] - before[1]) * (self.table[1][1] - self.table[0][1]) <= 0:
                raise ValueError(f"in the table {pairs}, but the values must keep rising or keep falling. Correct it.")
        return self

    @property
    def ends(self) -> tuple[float, float]:
        return self.range or (self.table[0][0], self.table[-1][0])
