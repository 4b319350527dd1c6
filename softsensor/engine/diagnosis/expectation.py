"""Two faults that have no signature, and are found by comparing the readings with what a trial expected."""

from collections.abc import Iterator

import numpy as np

from softsensor.engine.diagnosis.faults import Fault, columns_of
from softsensor.engine.diagnosis.trial import PLAUSIBLE, Bench, Trial
from softsensor.models.model import readings
from softsensor.numerics.kernel import Array

_LONGEST_SHIFT, _FEWEST_SAMPLES = 150, 3  # ticks, and samples


def should_have_moved(bench: Bench, stuck: Fault, trial: Trial) -> bool:
    """A rounded reading may rest for long, so the other signals must show that it should not have."""
    model, column = bench.model, columns_of(bench.model)[stuck.target]
    values, i = bench.frames[:, column], column - len(model.inputs)
    steps = np.abs(np.diff(values[np.isfinite(values)]))
    unseen = max(PLAUSIBLE * model.measurements[i].sd(stuck.level), steps[steps > 0].min() if steps.any() else 0.0)
    return bool(np.ptp(_expected(bench, trial)[stuck.onset - bench.first :, i]) > 3 * unseen)


def clock_shifts(bench: Bench, base: Trial) -> Iterator[int]:
    """Each way, the ticks by which the lab's results lie nearest to what was expected, if that is clearly nearer."""
    model, written = bench.model, bench.frames[:, bench.lab_columns]
    ticks, columns = np.nonzero(np.isfinite(written))
    if len(set(ticks.tolist())) < _FEWEST_SAMPLES:
        return
    results, expected = written[ticks, columns], _expected(bench, base)[:, model.lab]
    noise = np.array([model.measurements[model.lab[j]].sd(one) for j, one in zip(columns, results, strict=True)])
    own_effect = expected[ticks, columns] - expected[ticks - 1, columns]

    def miss(shift: int) -> float:
        before = expected[(ticks - shift - 1).clip(0, len(expected) - 1), columns] - (shift < 0) * own_effect
        return float(np.nansum(np.log1p(((results - before) / (noise + 1e-300)) ** 2 / PLAUSIBLE)))

    longest = min(_LONGEST_SHIFT, len(expected) // 4)
    for shifts in (range(2, longest), range(-2, -longest, -1)):
        if shifts and miss(shift := min(shifts, key=miss)) < 0.9 * miss(0) - 1:
            yield shift


def _expected(bench: Bench, trial: Trial) -> Array:
    h, inputs = readings(bench.model), len(bench.model.inputs)
    return np.array([h(x, frame[:inputs]) for x, frame in zip(trial.means, bench.frames, strict=True)])
