"""Sizes and ranks faults by least squares on their signatures."""

from collections.abc import Iterator, Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np

from softsensor.engine.diagnosis.faults import FOREVER, Explanation, Fault
from softsensor.engine.diagnosis.suspects import Family, Suspects, family_of
from softsensor.engine.diagnosis.trial import PLAUSIBLE
from softsensor.numerics.kernel import Array

_BLOCK = 16  # readings
_CAN_END = ("offset", "gain", "value", "ramp")


class Ranked(NamedTuple):
    score: float  # ln of its odds against no fault
    faults: Explanation
    information: Array  # (faults,): 1/sd² of each size


def tempering(surprises: Array) -> Array:
    """For each measurement, how many times too much a sum of its surprises varies; at least 1.

    No model is exact, and without this every fault would seem to explain a great deal of a long record.
    """
    factors = []
    for column in surprises.T:
        z = column[column != 0].clip(-PLAUSIBLE, PLAUSIBLE)
        sums = z[: len(z) // _BLOCK * _BLOCK].reshape(-1, _BLOCK).sum(axis=1) / np.sqrt(_BLOCK)
        # Two ordinary ones are added, so that a few lab results cannot set it alone.
        factors.append(max(1.0, *((one @ one + 2) / (len(one) + 2) for one in (z, sums))))
    return np.array(factors)


class Ranking:
    """`signatures` (ticks, measurements, faults) are those of `faults`."""

    def __init__(self, suspects: Suspects, faults: Sequence[Fault], signatures: Array) -> None:
        self._suspects, self._signatures = suspects, signatures
        self._column = {(family_of(fault), fault.onset): j for j, fault in enumerate(faults)}
        self._onsets: dict[Family, list[int]] = {}
        for fault in faults:
            self._onsets.setdefault(family_of(fault), []).append(fault.onset)

    def signature(self, fault: Fault) -> Array:
        """(ticks, measurements); zero if it is not known."""
        begins, ends = (self._column.get((family_of(fault), tick)) for tick in (fault.onset, fault.until))
        if begins is None or (ends is None and fault.until < FOREVER):
            return np.zeros(self._signatures.shape[:2])
        return self._signatures[..., begins] - (0.0 if ends is None else self._signatures[..., ends])

    def best(
        self,
        surprises: Array,
        tempered: Array,
        beside: Explanation = (),
        robust_by: Array | None = None,
        *,
        creeps: bool = False,
    ) -> list[Ranked]:
        """For each family the best explanation that lasts and the best that has ended, with the likeliest first.

        The faults `beside` are already undone in `surprises`, and their sizes are free to change. A reading counts
        less where its surprise is wild: in `surprises`, or else in `robust_by`.
        """
        weights = weights_of(surprises if robust_by is None else robust_by, tempered)
        rows = np.nonzero(surprises)
        G, z = self._signatures[rows] * weights[rows][:, None], (surprises * weights)[rows]
        if known := [(one * weights)[rows] for one in map(self.signature, beside) if one.any()]:
            Q = np.linalg.qr(np.array(known).T)[0]
            G, z = G - Q @ (Q.T @ G), z - Q @ (Q.T @ z)
        ranked = [
            one for family in self._onsets if creeps or family.kind != "creep" for one in self._best_of(family, G, z)
        ]
        ranked += filter(None, (self._fitted(group, G, z) for group in self._groups()))
        return sorted(ranked, key=lambda one: -one.score)

    def slopes(self, faults: Explanation) -> Array | None:
        """Of the surprises against each size, if all are known and free: (ticks, measurements, faults)."""
        known = [one for fault in faults if fault.kind != "swap" and (one := self.signature(fault)).any()]
        return np.stack(known, -1).astype(float) if len(known) == len(faults) else None

    def _best_of(self, family: Family, G: Array, z: Array) -> Iterator[Ranked]:
        onsets = self._onsets[family]
        g = G[:, [self._column[family, onset] for onset in onsets]]
        gram, pull = (g.T @ g).tolist(), (-z @ g).tolist()
        lasting = [(family.at(onset), pull[a], gram[a][a]) for a, onset in enumerate(onsets)]
        ended = [
            (family.at(onsets[a], onsets[b]), pull[a] - pull[b], gram[a][a] - 2 * gram[a][b] + gram[b][b])
            for a, b in combinations(range(1, len(onsets)), 2)
            if family.kind in _CAN_END
        ]
        for options in (lasting, ended):
            likeliest = sorted(
                options, key=lambda one: -(one[1] ** 2) / (one[2] + 1e-12) - 5 * (one[0].onset == onsets[0])
            )
            fitted = filter(None, (self._fitted((fault,), G, z) for fault, _, _ in likeliest[:2]))
            if best := max(fitted, key=lambda one: one.score, default=None):
                yield best

    def _groups(self) -> Iterator[Explanation]:
        """A drift that began before the record, and what befalls all the lab's signals or all thermowells at once."""
        for family, onsets in self._onsets.items():
            if family.kind == "drift":
                yield family.at(onsets[0]), Family("offset", family.target).at(onsets[0])
        gains = [Family("gain", name) for name in self._suspects.labs]
        for onset in sorted({onset for family in gains for onset in self._onsets.get(family, ())}):
            if len(group := tuple(family.at(onset) for family in gains if (family, onset) in self._column)) > 1:
                yield group
        if len(wells := self._suspects.thermowells) > 1:
            yield tuple(Family("lag", name).at(self._onsets[Family("lag", name)][0]) for name in wells)

    def _fitted(self, faults: Explanation, G: Array, z: Array) -> Ranked | None:
        g = G[:, [self._column[family_of(fault), fault.onset] for fault in faults]]
        if faults[0].until < FOREVER:
            g = g - G[:, [self._column[family_of(faults[0]), faults[0].until]]]
        gram = g.T @ g + np.diag([1e-3 / self._suspects.typical[family_of(fault)] ** 2 for fault in faults])
        sizes = np.ones(1) if faults[0].kind == "swap" else np.linalg.solve(gram, -z @ g)
        faults = tuple(fault._replace(size=size) for fault, size in zip(faults, sizes.tolist(), strict=True))
        if not all(map(self._suspects.is_possible, faults)):
            return None
        gains, information = (z**2 - (z + g @ sizes) ** 2) / 2, np.diag(np.linalg.cholesky(gram)) ** 2
        return Ranked(evidence(gains) - self._suspects.improbability(faults, information), faults, information)


def evidence(gains: Array) -> float:
    """Their sum without the largest, since one wild reading can be explained by anything."""
    return float(gains.sum() - gains.max(initial=0))


def weights_of(surprises: Array, tempered: Array) -> Array:
    return PLAUSIBLE / np.maximum(np.abs(surprises), PLAUSIBLE) / np.sqrt(tempered)


def turning_points(surprises: Array, first: int) -> list[int]:
    """Ticks at which the surprises turned: before the strongest run of one sign, and before the first wild one."""
    z, points = surprises.clip(-2 * PLAUSIBLE, 2 * PLAUSIBLE), []
    best = 0.0
    for sign in (1, -1):
        sums = np.cumsum(np.where(z != 0, sign * z - 0.5, 0), axis=0)
        rise = sums - np.minimum.accumulate(sums, axis=0)
        if rise.max() > best:
            best, (end, sensor) = rise.max(), np.unravel_index(rise.argmax(), rise.shape)
            points = [end - int(sums[end::-1, sensor].argmin()) + 1]
    points += np.flatnonzero((np.abs(z) > PLAUSIBLE + 1).any(axis=1))[:1].tolist()
    return [first + int(point) - back for back in (0, 1, 4) for point in points]
