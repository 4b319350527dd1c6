"""Names for the parts of one flat array."""

import math
from collections.abc import Iterable
from itertools import accumulate, pairwise
from typing import Any, Generic, TypeVar, cast

import casadi as ca
import numpy as np

from softsensor.numerics.kernel import Array, Symbolic

Parts = TypeVar("Parts", bound=tuple[Any, ...])


class Layout(Generic[Parts]):
    """`parts` is a NamedTuple class, and `shapes` has each part's: () for a number, (n,) or (rows, columns)."""

    def __init__(self, parts: type[Parts], **shapes: tuple[int, ...]) -> None:
        self._parts = cast(Any, parts)
        self._shapes = [shapes[name] for name in self._parts._fields]
        ends = [0, *accumulate(map(math.prod, self._shapes))]
        self._places = [slice(*span) for span in pairwise(ends)]
        self._not_flat = [(i, shape) for i, shape in enumerate(self._shapes) if len(shape) != 1]
        self.size = ends[-1]

    def split(self, flat: Array) -> Parts:
        """Views into `flat`, and plain floats for the numbers."""
        parts: list[Any] = [flat[place] for place in self._places]
        for i, shape in self._not_flat:
            parts[i] = parts[i].reshape(shape) if shape else parts[i].item()
        return self._parts._make(parts)

    def place(self, name: str) -> slice:
        return self._places[self._parts._fields.index(name)]

    def column(self, rows: Array, name: str) -> Array:
        """One part of each of several flat arrays."""
        index = self._parts._fields.index(name)
        return rows[:, self._places[index]].reshape(len(rows), *self._shapes[index])

    def join(self, parts: Iterable[Any]) -> Array:
        return np.concatenate(tuple(parts), axis=None, dtype=float)

    def filled(self, flat: Array | None = None, **parts: Any) -> Array:
        """A copy of `flat`, or else zeros, with these parts in it."""
        result = np.zeros(self.size) if flat is None else flat.copy()
        for name, value in parts.items():
            result[self.place(name)] = np.ravel(value)
        return result

    def symbols(self) -> tuple[Symbolic, Parts]:
        """The flat array as a symbol, and its parts. `kernel.flat(*parts)` joins symbolic parts."""
        whole = ca.SX.sym("state", self.size)
        return whole, self._parts._make(
            ca.reshape(whole[place, :], shape[::-1]).T if len(shape) == 2 else whole[place, :]
            for place, shape in zip(self._places, self._shapes, strict=True)
        )
