"""Gives the likeliest explanations a trial in the real filter, and sizes them."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from softsensor.engine.diagnosis.expectation import clock_shifts, should_have_moved
from softsensor.engine.diagnosis.faults import FOREVER, OF_THE_PLANT, Explanation, Fault, culprit, lasts
from softsensor.engine.diagnosis.ranking import Ranked, Ranking, evidence, tempering, turning_points, weights_of
from softsensor.engine.diagnosis.signatures import signatures
from softsensor.engine.diagnosis.suspects import Suspects, family_of
from softsensor.engine.diagnosis.trial import Bench, Trial
from softsensor.engine.diagnosis.work import Work
from softsensor.numerics.kernel import Array

CLEAR = 3.0
"""ln of the odds by which one explanation must beat another to rule it out."""

_WORTH_A_TRIAL, _MOST_TRIED, _MOST_RECONSIDERED, _MOST_REFINED = 0.0, 4, 3, 4
_LARGE = 20.0  # a score
_AUDITION, _MOST_AUDITIONS = 100, 30  # ticks, and swaps
_LINEAR = 0.1  # a trial that scores within this share of its ranking shows that the ranking can be trusted
_FIRST_TEMPERING = 3.0  # at most, since a large fault leaves much that its signature does not explain
_READINGS_WORTH = {True: 1000, False: 100}
"""A sensor's readings, however many, are worth no more than these, with and without kinetics. Small errors of the model
repeat in all of them, and an unknown rate follows the inputs in ways that the filter takes for chance."""
_RESTLESS = 4.0
_LONGER_LAG = 1.6
_FREEDOMS = (1, 4, 16)  # of a stuck input's usual spread
_PER_REPEAT = 0.3  # nats


class Tried(NamedTuple):
    trial: Trial
    improbability: float
    slopes: Array | None = None  # of its surprises against its sizes, while they may still improve

    @property
    def faults(self) -> Explanation:
        return self.trial.faults


def least_tempering(bench: Bench, readings: Array) -> Array:
    """For so many readings of each measurement."""
    online = np.isin(np.arange(len(bench.model.sensors)), bench.model.online)
    return 1 + online * readings / _READINGS_WORTH[bench.filter.uses_kinetics]


class Hearing:
    """`base` is the trial without a fault. Scores are ln of the odds against it."""

    def __init__(self, bench: Bench, suspects: Suspects, base: Trial) -> None:
        self._bench, self._suspects, self.base = bench, suspects, base
        self.model = bench.model
        self.tried: list[Tried] = []
        self.favour = 0.0
        """What the standing fault's score owes to earlier verdicts."""
        self._least = least_tempering(bench, np.count_nonzero(base.surprises, axis=0))
        self.tempered: Array = self._least
        """Per measurement, by how much its evidence is divided."""

    def temper(self, surprises: Array, most: float = np.inf) -> None:
        """By the surprises that the best explanation leaves."""
        self.tempered = np.maximum(self._least, np.minimum(tempering(surprises), most))

    def score(self, tried: Tried) -> float:
        return self._gain(tried.trial) - tried.improbability

    def _gain(self, trial: Trial) -> float:
        return evidence(self.base.costs(self.tempered) - trial.costs(self.tempered))

    def hear_all(self, standing: Explanation) -> Work[None]:
        """Raises Diverged."""
        suspects, surprises = self._suspects, self.base.surprises
        notable = [*turning_points(surprises, self._bench.first), *(fault.onset for fault in standing)]
        faults = [family.at(onset) for family in suspects.typical for onset in suspects.onsets(family, notable)]
        faults.sort(key=lambda fault: fault.onset)
        self.ranking = Ranking(suspects, faults, (yield from signatures(self._bench, faults)).surprises)
        for best in self.ranking.best(surprises, self.tempered)[:1]:
            left = surprises + sum(fault.size * self.ranking.signature(fault) for fault in best.faults)
            self.temper(left, _FIRST_TEMPERING)
        ranked = self.ranking.best(surprises, self.tempered)
        yield 0.05
        for fault in suspects.stuck():
            yield from self._try_stuck(fault)
        yield from self._try_ranked(ranked)
        yield from self._try_clock()
        yield from self._try_swaps()

    def reconsider(self) -> Work[None]:
        """Rank again, on the surprises that the best fault so far would cause if all were linear. Then size them.

        A large fault leads the filter so far astray that its own signature no longer matches what it causes.
        """
        sized = [one for one in self.tried if lasts(one.faults) and self.ranking.signature(one.faults[0]).any()]
        if (best := max(sized, key=self.score, default=None)) and self.score(best) > _LARGE:
            left = best.trial.surprises
            linear = left - sum(fault.size * self.ranking.signature(fault) for fault in best.faults)
            ranked = self.ranking.best(np.where(left != 0, linear, 0), self.tempered, robust_by=left)
            close = [one for one in ranked if lasts(one.faults) and one.score > 0.9 * ranked[0].score - CLEAR]
            for one in [one for one in _one_per_culprit(close) if not self._has_tried(one.faults)][:_MOST_RECONSIDERED]:
                yield from self._try(one.faults)
        for _ in range(_MOST_REFINED):
            if not (yield from self._refine()):
                break

    def _has_tried(self, faults: Explanation) -> bool:
        alike = (one.faults for one in self.tried if [fault[:4] for fault in one.faults] == [f[:4] for f in faults])
        return any(np.allclose(_sizes(other), _sizes(faults), rtol=0.03, atol=0) for other in alike)

    def _try_swaps(self) -> Work[None]:
        """While nothing fits, each pair gets a short trial. A swap is too large a change for its signature."""
        best = max(self.tried, key=self.score, default=None)
        if tempering((best.trial if best else self.base).surprises).max() < _FIRST_TEMPERING:
            return
        short, costs = self._bench.latest(_AUDITION), {}
        swaps = [family for family in self._suspects.typical if family.kind == "swap"][:_MOST_AUDITIONS]
        for family in (None, *swaps):
            trial = yield from short.trial((family.at(short.first, size=1.0),) if family else ())
            costs[family] = trial.costs(self._least).sum() if trial else np.inf
        family = min(costs, key=costs.__getitem__)
        for onset in (self._bench.first, *self._suspects.leaps(family.target)[:1]) if family else ():
            if family and not self._has_tried(faults := (family.at(onset, size=1.0),)):
                yield from self._try(faults)

    def hear_standing(self, standing: Explanation, *, established: bool) -> Work[None]:
        """It goes on, or it has been mended. An `established` one was proved on data older than the record."""
        bench, suspects, lead = self._bench, self._suspects, standing[0]
        if (lasting := (yield from self._tried(standing))) is None:
            return
        prior = min(lasting.improbability, -CLEAR) if established else lasting.improbability
        self.tried.append(lasting._replace(improbability=prior - 1))
        self.favour = lasting.improbability - prior + 1
        behind = np.cumsum((lasting.trial.costs(self.tempered) - self.base.costs(self.tempered))[::-1])[::-1]
        ends = {bench.first + int(behind.argmax())} if behind.max() > CLEAR else set()
        if ends or tempering(lasting.trial.surprises).max() > _FIRST_TEMPERING / 2:
            ends.update(turning_points(lasting.trial.surprises, bench.first)[:1])
            ends.update(suspects.leaps(lead.target) if lead.target in suspects.read.keys() - suspects.labs else ())
        for end in sorted(end for end in ends if end > lead.onset and lead.kind != "stuck"):
            if trial := (yield from bench.trial(tuple(fault._replace(until=end) for fault in standing))):
                self.tried.append(Tried(trial, prior + CLEAR))

    def holds_in_a_restless_plant(self, tried: Tried) -> Work[bool]:
        """Whether it is still needed if the disturbances move several times faster than the config says, as they do.

        One that the lab bears out, or that a signal standing still does, need not be.
        """
        only_lab = np.where(np.isin(np.arange(len(self.tempered)), self.model.lab), self.tempered, np.inf)
        if tried.faults[0].kind == "stuck" or evidence(self.base.costs(only_lab) - tried.trial.costs(only_lab)) > CLEAR:
            return True
        bench = self._bench.restless(_RESTLESS)
        base, trial = (yield from bench.trial(())), (yield from bench.trial(tried.faults))
        if base is None or trial is None:
            return base is None
        return evidence(base.costs(self.tempered) - trial.costs(self.tempered)) > tried.improbability

    def _try(self, faults: Explanation) -> Work[None]:
        if tried := (yield from self._tried(faults)):
            self.tried.append(tried)

    def _tried(self, faults: Explanation, slopes: Array | None = None) -> Work[Tried | None]:
        if (trial := (yield from self._bench.trial(faults))) is None:
            return None
        slopes = self.ranking.slopes(faults) if slopes is None else slopes
        information = np.zeros(0) if slopes is None else np.sum(self._weighted(slopes, trial) ** 2, axis=0)
        # That a noisy input repeats itself is evidence too. It may pay for the freedom that the trial gives it.
        freedom = (trial.vagueness - self.base.vagueness).clip(0, _PER_REPEAT).sum() * (faults[0].kind == "stuck")
        improbability = self._suspects.improbability(faults, information) - freedom / self.tempered.max()
        if faults[0].kind == "clock":  # it must not gain by shifting results out of the record
            improbability += int(np.count_nonzero(self.base.surprises) - np.count_nonzero(trial.surprises))
        return Tried(trial, improbability, slopes)

    def _try_ranked(self, ranked: list[Ranked]) -> Work[None]:
        """Where the faults are small the ranking is exact, and few need a trial. A large one is ranked only roughly."""
        least = -np.inf
        for one in _shortlist(ranked):
            bent = one.faults[0].kind in ("swap", "lag") or (
                one.faults[0].kind in OF_THE_PLANT and one.score > 0.5 * ranked[0].score
            )
            if (bent or one.score > least) and (tried := (yield from self._tried(one.faults))):
                self.tried.append(self._corrected(tried, self.base, np.zeros(len(one.faults))))
                if one is ranked[0]:
                    exact = abs(self.score(tried) - one.score) < _LINEAR * one.score + CLEAR
                    least = one.score - 3 * CLEAR if exact else 0.5 * one.score - CLEAR

    def _refine(self) -> Work[bool]:
        """One Gauss-Newton step on the sizes of the explanation that then promises most. False if none gains by it."""
        best = max(map(self.score, self.tried), default=0.0)
        steps = [(j, *self._step(one)) for j, one in enumerate(self.tried) if one.slopes is not None]
        hopeful = [(self.score(self.tried[j]) + gain, j, faults) for j, faults, gain in steps if gain > 1]
        hope, j, faults = max(hopeful, key=lambda one: one[0], default=(-np.inf, 0, ()))
        if hope < best - CLEAR:
            return False
        before = self.tried[j]
        after = yield from self._tried(faults, before.slopes)
        better = after and self.score(after) > self.score(before)
        self.tried[j] = (
            self._corrected(after, before.trial, _sizes(before.faults))
            if after and better
            else before._replace(slopes=None)
        )
        return True

    def _step(self, tried: Tried) -> tuple[Explanation, float]:
        """Better sizes, and what they should gain."""
        assert tried.slopes is not None
        if tried.faults[0].kind == "lag" and tried.faults[0].target not in self._bench.model.inputs:
            # Its signature holds only for a lag below one period, and leaves out that it smooths the prediction.
            longer = tuple(one._replace(size=_LONGER_LAG * one.size) for one in tried.faults)
            return longer, self.score(tried) / 3 * all(map(self._suspects.is_possible, longer))
        g, z = self._weighted(tried.slopes, tried.trial), self._weighted(tried.trial.surprises[..., None], tried.trial)
        change = np.linalg.lstsq(g, -z[:, 0])[0]
        sizes = (_sizes(tried.faults) + change).tolist()
        faults = tuple(fault._replace(size=size) for fault, size in zip(tried.faults, sizes, strict=True))
        return faults, float(np.sum((g @ change) ** 2)) / 2 * all(map(self._suspects.is_possible, faults))

    def _corrected(self, tried: Tried, before: Trial, sizes_before: Array) -> Tried:
        """With its slopes corrected by Broyden's rule, so that they hold between the two trials."""
        if tried.slopes is None:
            return tried
        step = _sizes(tried.faults) - sizes_before
        toward = step / np.array([self._suspects.typical[family_of(fault)] for fault in tried.faults]) ** 2
        miss = tried.trial.surprises - before.surprises - tried.slopes @ step
        return tried._replace(slopes=tried.slopes + miss[..., None] * toward / (toward @ step + 1e-300))

    def _weighted(self, columns: Array, trial: Trial) -> Array:
        return (columns * weights_of(trial.surprises, self.tempered)[..., None]).reshape(-1, columns.shape[-1])

    def _try_stuck(self, fault: Fault) -> Work[None]:
        is_input, best = fault.target in self._bench.model.inputs, None
        for freedom in _FREEDOMS if is_input else (1,):
            tried = yield from self._tried((fault._replace(size=freedom * fault.size),))
            if best and (tried is None or self.score(tried) < self.score(best)):
                break
            best = tried
        if best and (self._gain(best.trial) > CLEAR if is_input else should_have_moved(self._bench, fault, best.trial)):
            self.tried.append(best)

    def _try_clock(self) -> Work[None]:
        for shift in clock_shifts(self._bench, self.base):
            yield from self._try(
                tuple(Fault("clock", lab, self._bench.first, size=shift) for lab in self._suspects.labs)
            )


def _sizes(faults: Explanation) -> Array:
    return np.array([fault.size for fault in faults])


def _one_per_culprit(ranked: list[Ranked]) -> list[Ranked]:
    firsts = dict[tuple[str, ...], Ranked]()
    for one in ranked:
        firsts.setdefault(culprit(one.faults), one)
    return list(firsts.values())


def _shortlist(ranked: list[Ranked]) -> Iterator[Ranked]:
    """The best few that last, and the best that is a number of the model, is harmless, or is far from linear."""
    worthy = [one for one in ranked if one.score > _WORTH_A_TRIAL]
    lasting = [one for one in worthy if lasts(one.faults)]
    chosen = [*lasting[:2], *_one_per_culprit(lasting)[:_MOST_TRIED]]
    chosen += [one for one in lasting if one.faults[0].kind == "value" and one.score > lasting[0].score - CLEAR][:1]
    chosen += [one for one in worthy if one.faults[0].kind in OF_THE_PLANT][:2]
    chosen += [one for one in worthy if one.faults[0].until < FOREVER and one.faults[0].kind != "ramp"][:1]
    for kind in ("swap", "lag"):
        chosen += [one for one in worthy if one.faults[0].kind == kind and one.score > 0.2 * ranked[0].score][:2]
    return (one for one in worthy if any(one is other for other in chosen))
