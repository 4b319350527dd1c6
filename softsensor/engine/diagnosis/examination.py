"""Weighs what the trials have shown, and comes to a verdict."""

from typing import NamedTuple

import numpy as np

from softsensor.engine.diagnosis.faults import OF_THE_PLANT, Explanation, culprit, lasts
from softsensor.engine.diagnosis.finding import Finding
from softsensor.engine.diagnosis.hearing import CLEAR, Hearing, Tried
from softsensor.engine.diagnosis.ranking import tempering
from softsensor.engine.diagnosis.suspects import Suspects
from softsensor.engine.diagnosis.trial import Bench, Trial
from softsensor.engine.diagnosis.work import Work
from softsensor.models.observability.ranks import is_batch
from softsensor.numerics.flow import Diverged

_CONVINCING, _ONCE_ALARMED = 5.0, 2.0  # ln of the odds against no fault; once alarmed, something is wrong anyway
_PROVED = 10.0  # the same, for one that stands until it is disproved
_SECOND_FAULT, _SECOND_SHARE = 8.0, 0.15  # the same, and as a share of the first fault's
_WORST_FIT = 8.0  # of `tempering`
_INEXACT, _RATES_SHARE = 0.04, 0.75  # of the best score
_MOST_NAMED, _FEWEST_READINGS = 3, 6
_LATELY = 4  # looks


class Charge(NamedTuple):
    """Why there is an examination."""

    standing: Explanation  # what the estimate allows for, from the record's first tick at the earliest
    established: bool  # whether that was proved, and is older than the record
    alarmed: bool  # whether the evidence has already lowered the quality
    contested: bool = False  # whether other suspects fitted as well as the standing one


class Verdict(NamedTuple):
    finding: Finding | None
    faults: Explanation  # to undo in the record, even if they have ended
    open_to_doubt: bool = False  # whether something lasting could explain the record, though it is not proved


def examine(bench: Bench, charge: Charge) -> Work[Verdict]:
    suspects, standing = Suspects(bench), charge.standing
    if standing and standing[0].kind == "stuck" and (moved := suspects.moves_again(standing[0])):
        return Verdict(None, (standing[0]._replace(until=moved),))
    try:
        if (base := (yield from bench.trial(()))) is None:
            raise Diverged
        hearing = Hearing(bench, suspects, base)
        yield from hearing.hear_all(standing)
    except Diverged:  # without the standing fault undone, if there is one, no filter can follow the data
        named = (standing,) if standing else ()
        return Verdict(
            Finding(named, standing, False, [0.0] * len(bench.model.estimates), charge.established), standing
        )
    if standing:
        yield from hearing.hear_standing(standing, established=charge.established)
    yield from hearing.reconsider()
    judge = _Judge(hearing, charge)
    verdict = judge.verdict()
    if (
        verdict.finding
        and not standing
        and judge.best
        and not (yield from hearing.holds_in_a_restless_plant(judge.best))
    ):
        return Verdict(None, ())
    return verdict


class _Judge:
    def __init__(self, hearing: Hearing, charge: Charge) -> None:
        self._hearing, self._charge, self._base, self._score = hearing, charge, hearing.base, hearing.score
        for _ in range(2 * bool(hearing.tried)):
            hearing.temper(max(hearing.tried, key=self._score).trial.surprises)
        self._ranked = sorted(hearing.tried, key=self._score, reverse=True)
        self.best = next((one for one in self._ranked if lasts(one.faults)), None)

    def verdict(self) -> Verdict:
        least = max(self._score(self._ranked[0]) - 2 * CLEAR, 0) if self._ranked else 0
        doubtful = any(
            lasts(one.faults) and self._score(one) > least and (self._charge.alarmed or self._may_matter(one))
            for one in self._ranked
        )
        return self._verdict()._replace(open_to_doubt=doubtful)

    def _verdict(self) -> Verdict:
        best = self._convicted()
        if best is None:
            return self._acquittal()
        if not (self._charge.standing or self._charge.alarmed or self._matters(best.trial)):
            return Verdict(None, ())
        if tempering(best.trial.surprises).max() > _WORST_FIT or self._leaves_a_second_fault(best):
            kept = best.faults if self._is_standing(best) and self._charge.established else ()
            return Verdict(Finding((), kept, False, self._apart([best.trial], self._base), bool(kept)), kept)

        # What was proved is that something is wrong. That is no reason to prefer it to those that fitted as well.
        favour = self._hearing.favour * (self._charge.contested and self._is_standing(best))
        close = [one for one in self._ranked if self._score(one) > self._score(best) - favour - self._margin(best)]
        rivals = {culprit(best.faults): best.trial}
        for one in (one for one in close if lasts(one.faults)):
            rivals.setdefault(culprit(one.faults), one.trial)
        named = _to_name([*rivals.values()])
        or_the_plant = any(one.faults[0].kind in OF_THE_PLANT for one in close) and best.faults[0].kind != "stuck"
        published = self._most_central([*named, self._base] if or_the_plant else named, close)
        proved = self._score(best) > _PROVED or (self._is_standing(best) and self._charge.established)
        if not proved and is_batch(self._hearing.model):  # nothing would wash the error of a false allowance out
            published = self._base
        suspects = self._with_a_creep([trial.faults for trial in named])
        doubt, or_alike = self._apart([*rivals.values()], published), bool(rivals.keys() - map(culprit, suspects))
        return Verdict(Finding(suspects, published.faults, or_the_plant, doubt, proved, or_alike), published.faults)

    def _with_a_creep(self, named: list[Explanation]) -> tuple[Explanation, ...]:
        """A wall that fouls looks like a thermometer that drifts. It has no trial, so the ranking alone judges it."""
        if named[0][0].kind != "drift":
            return tuple(named)
        ranked = self._hearing.ranking.best(self._base.surprises, self._hearing.tempered, creeps=True)
        least = (1 - _INEXACT) * ranked[0].score - CLEAR
        creeps = (one.faults for one in ranked if one.faults[0].kind == "creep" and one.score > least)
        creep = next((faults for faults in creeps if culprit(faults) not in map(culprit, named)), None)
        return (*named[: _MOST_NAMED - 1], creep) if creep else tuple(named)

    def _convicted(self) -> Tried | None:
        """The best explanation that lasts, unless a harmless one beats it."""
        lasting = [one for one in self._ranked if lasts(one.faults)]
        if not lasting:
            return None
        top, best = self._ranked[0], lasting[0]
        for one in lasting:  # whatever else a signal that stands still seems to do, it does by standing still
            at_its_door = culprit(one.faults) == culprit(top.faults) or (
                self._is_standing(one) and not lasts(top.faults)
            )
            if (
                one.faults[0].kind == "stuck"
                and at_its_door
                and (self._is_standing(one) or self._score(one) > _CONVINCING)
            ):
                return one
        on_trial = self._charge.alarmed or self._is_standing(best)
        proved = self._is_standing(best) and self._charge.established
        if self._score(best) < (-CLEAR if proved else _ONCE_ALARMED if on_trial else _CONVINCING):
            return None
        mended = culprit(top.faults) == culprit(best.faults)
        for one in self._ranked:  # an unknown rate may do anything, so a fault has to beat it by far
            is_a_rate = one.faults[0].kind in OF_THE_PLANT and self._hearing.model.field(one.faults[0].target) is None
            if is_a_rate and self._score(one) > _RATES_SHARE * self._score(best) - CLEAR:
                return None
        return best if self._score(best) >= self._score(top) - self._margin(top) * (not mended) else None

    def _margin(self, best: Tried) -> float:
        """No explanation is exact, so the more there is to explain, the more two equally good ones can differ."""
        return CLEAR + _INEXACT * max(self._score(best), 0.0)

    def _acquittal(self) -> Verdict:
        """Nothing lasts, unless a second cause that does is hidden behind a harmless first."""
        harmless = next((one for one in self._ranked if self._score(one) > 0 and not lasts(one.faults)), None)
        if harmless and self._is_standing(harmless) and harmless.faults[0].kind not in OF_THE_PLANT:
            return Verdict(None, harmless.faults)
        unexplained = self._leaves_a_second_fault(harmless) if harmless else self._is_lastingly_off()
        return Verdict(Finding((), (), False, [0.0] * self._base.values.shape[1]) if unexplained else None, ())

    def _is_lastingly_off(self) -> bool:
        """With few results it is too early to say that no fault fits."""
        enough = np.count_nonzero(self._base.surprises, axis=0) >= _FEWEST_READINGS
        return self._charge.alarmed and bool((tempering(self._base.surprises)[enough] > _WORST_FIT / 2).any())

    def _is_standing(self, tried: Tried) -> bool:
        return culprit(tried.faults) == culprit(self._charge.standing)

    def _leaves_a_second_fault(self, first: Tried) -> bool:
        ranked = self._hearing.ranking.best(first.trial.surprises, self._hearing.tempered, first.faults)
        least = max(_SECOND_FAULT, _SECOND_SHARE * self._score(first))
        return any(one.score > least and lasts(one.faults) for one in ranked[:1])

    def _may_matter(self, tried: Tried) -> bool:
        return tried.faults[0].kind == "drift" or self._matters(tried.trial)

    def _matters(self, trial: Trial) -> bool:
        """Whether undoing it has lately moved an estimate by more than its sd."""
        recent = slice(-max(len(trial.values) // 3, 1), None)
        return bool((np.abs(trial.values - self._base.values) > self._base.sd)[recent].any())

    def _most_central(self, trials: list[Trial], close: list[Tried]) -> Trial:
        """The one whose estimates lie nearest to the mean of the `close`, with each culprit weighted by its odds."""
        each = {culprit(one.faults): one for one in reversed(close)}.values()
        scores = np.array([self._score(one) - self._hearing.favour * self._is_standing(one) for one in each])
        values = np.nan_to_num([one.trial.values[-_LATELY:] for one in each])
        mean, sd = np.average(values, axis=0, weights=np.exp(scores - scores.max())), self._base.sd[-_LATELY:] + 1e-300
        distances = np.array([np.nanmean(np.abs(trial.values[-_LATELY:] - mean) / sd) for trial in trials])
        return trials[int(np.argmax(distances <= distances.min() + 0.5))]  # the likeliest, if several are as near

    def _apart(self, trials: list[Trial], published: Trial) -> list[float]:
        """Per estimate, the sd that lets the band reach all of them."""
        gaps = np.array([np.abs(trial.values - published.values)[-_LATELY:] for trial in trials])
        return (np.nan_to_num(gaps).max(axis=(0, 1)) / 2).tolist()


def _to_name(rivals: list[Trial]) -> list[Trial]:
    """The first few. Instruments often act alike, and must not crowd out the chance that the config is wrong."""
    named, numbers = rivals[:_MOST_NAMED], [one for one in rivals if one.faults[0].kind == "value"]
    if numbers and not any(one is numbers[0] for one in named):
        named[-1] = numbers[0]
    return named
