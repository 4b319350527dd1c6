"""The recent past of each input, as its mean over bins of lags that widen with age."""

from itertools import pairwise

import numpy as np

from softsensor.numerics.kernel import Array


class Lags:
    """Bin b holds the lags from `edges[b]` to below `edges[b + 1]`, in ticks: 0, 1, 2 to 3, 4 to 7, and so on."""

    def __init__(self, longest: int) -> None:
        """`longest` is the longest lag that must be covered."""
        octaves = longest.bit_length()
        self.edges = [0, *(2**octave for octave in range(octaves + 1))]
        self.reach = reach = self.edges[-1]
        self.bins = octaves + 1
        self._starts = np.array([reach - edge for edge in self.edges[:0:-1]])
        self._shares = np.array([[1 / (end - start)] for start, end in pairwise(self.edges)])

    def means(self, past: Array) -> Array:
        """(reach, inputs), the oldest first → (bins, inputs), the newest first."""
        return np.add.reduceat(past, self._starts, axis=0, dtype=float)[::-1] * self._shares

    def slid(self, means: Array, at_edges: Array) -> Array:
        """`means` a tick later, from the rows that are then `edges` old: (bins + 1, inputs)."""
        return means + (at_edges[:-1] - at_edges[1:]) * self._shares

    def halfway(self, weights: Array) -> float:
        """The lag by which half of `weights`, one per bin, has acted."""
        shares = np.cumsum([0.0, *weights]) / (weights.sum() or 1.0)
        return max(float(np.interp(0.5, shares, self.edges)) - 0.5, 0.0)
