"""What an examination found."""

from typing import Any, NamedTuple

from softsensor.engine.diagnosis.faults import Explanation, load_faults


class Since(NamedTuple):
    tick: int
    or_earlier: bool


class Finding(NamedTuple):
    suspects: tuple[Explanation, ...]  # the likeliest first; none if no single fault fits
    allowed: Explanation  # what the estimate allows for
    or_the_plant: bool  # whether a sudden change of the plant would explain it as well
    doubt: list[float]  # per estimate: how far the other explanations would put it
    proved: bool = False  # whether it holds until it is disproved, also once its evidence has left the record
    or_alike: bool = False  # whether more suspects fit as well than are named

    @property
    def named(self) -> tuple[Explanation, ...]:
        return self.suspects or ((self.allowed,) if self.allowed else ())

    @staticmethod
    def load(saved: list[Any]) -> "Finding":
        suspects, allowed, *rest = saved
        return Finding(tuple(map(load_faults, suspects)), load_faults(allowed), *rest)
