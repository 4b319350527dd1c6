"""The lab results that were only scored, under an edited config."""

import math
from typing import Any, NamedTuple

from softsensor.config.schema import Config
from softsensor.engine.compiled import compiled
from softsensor.engine.edits.kinship import scale
from softsensor.engine.edits.readings import Memory, Readings
from softsensor.engine.lab import Result, is_withdrawal
from softsensor.samples import Quality, Sample


class Scored(NamedTuple):
    references: list[Any]  # the memory of those that are still only scored
    released: list[Sample]  # those whose signal is used now, to be entered like late results
    withdrawn: list[Any]  # that signal's other rows, for the book of those that are used


def carried_scores(memory: Memory, before: Config, after: Config, readings: Readings) -> Scored:
    old, new = _held_back(before), _held_back(after)
    rows, _, published, used = memory.get("references", [[], [], [], []])
    names = [one.name for one in compiled(after).model.measurements]
    book, released, withdrawn = [], [], []
    for row in readings.results(rows):
        result = Result(*row[1:-1])
        if (name := names[result.measurement]) in new:
            book.append(row)
        elif is_withdrawal(row[-1]):
            withdrawn.append(row)
        else:
            released.append(Sample(name, result.as_read, Quality.GOOD, result.sampled_at, result.received_at))

    places = {name: old.index(was) for name in new if (was := readings.known.get(name)) in old}
    units = {name: (before.signals[old[i]], after.signals[name]) for name, i in places.items()}
    scales = {name: scale(was.calibrated_unit, now.calibrated_unit) for name, (was, now) in units.items()}

    def carried(tick: list[float]) -> list[float]:
        """Each signal's prediction, then its variance."""
        means = {name: scales[name](tick[i]) for name, i in places.items()}
        variances = {name: scales[name].factor ** 2 * tick[len(old) + i] for name, i in places.items()}
        return [part.get(name, math.nan) for part in (means, variances) for name in new]

    unscored = sorted({tick for tick, *_, verdict in book if not verdict})
    published = [*map(carried, published)] if before.period == after.period else []
    used = [used[places[name]] if name in places else [] for name in new]
    return Scored([book, unscored, published, used], released, withdrawn)


def _held_back(config: Config) -> list[str]:
    """In the order of the model's measurements."""
    names = (one.name for one in compiled(config).model.measurements)
    return [name for name in names if config.signals[name].score_only or config.signals[name].thin]
