"""Somewhere to put what an engine seldom looks at. Whoever runs it may provide one; no result depends on that."""

from collections.abc import Callable
from typing import Protocol, TypeAlias, TypeVar

T = TypeVar("T")

Shelved: TypeAlias = Callable[[], T]
"""Gives an exact copy of what was put away."""


class Shelf(Protocol):
    def put(self, thing: T) -> Shelved[T]: ...


def at_hand(thing: T | Shelved[T]) -> T:
    return thing() if callable(thing) else thing
