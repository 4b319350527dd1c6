"""Long work in small steps, so that it can be spread over ticks and still be the same on every computer."""

from collections.abc import Generator
from typing import TypeAlias, TypeVar

from softsensor.observers.base import Observer
from softsensor.observers.kalman.ekf import Ekf

_SHARE_OF_PERIOD, _LEAST_PER_TICK = 1 / 150, 0.02  # s

Outcome = TypeVar("Outcome")
Work: TypeAlias = Generator[float, None, Outcome]
"""Yields the nominal seconds that each step took. They are estimated from sizes, and never measured."""


def seconds_per_tick(period: float) -> float:
    """The nominal seconds of such work that one tick may take."""
    return max(_SHARE_OF_PERIOD * period, _LEAST_PER_TICK)


def step_cost(observer: Observer) -> float:
    n = observer.n
    if isinstance(observer, Ekf):
        return 1e-5 + 1e-7 * n**3
    exponentiates = observer.uses_kinetics and observer.has_covariance and observer.model.reactions
    return (1.5e-4 if observer.has_covariance else 1e-3) + (1e-8 * n**3 if exponentiates else 2e-9 * n**2)


def finished(work: Work[Outcome]) -> Outcome:
    """All of it at once."""
    try:
        while True:
            next(work)
    except StopIteration as end:
        return end.value
