"""What a unit published, in the units that its config has now."""

import math
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path

from softsensor.config.load import parse_config
from softsensor.config.schema import Config
from softsensor.config.units import conversion
from softsensor.engine.compiled import fingerprint
from softsensor.errors import InputError
from softsensor.journal.reader import JournalReader, Segment
from softsensor.samples import Estimate, LabCheck


class Converter:
    """Between two sets of units, by name. What cannot be converted is left out, since it would be misread."""

    def __init__(self, before: Mapping[str, str], after: Mapping[str, str]) -> None:
        self._same, self._scales = before == after, dict[str, tuple[float, float]]()
        for name in before.keys() & after.keys():
            with suppress(ValueError):
                self._scales[name] = (
                    (1.0, 0.0) if before[name] == after[name] else conversion(before[name], after[name])
                )

    def estimate(self, estimate: Estimate) -> Estimate:
        if self._same:
            return estimate
        values, sd, scales = estimate.values, estimate.sd, self._scales.items()
        return estimate._replace(
            values={name: factor * values[name] + shift for name, (factor, shift) in scales if name in values},
            sd={name: abs(factor) * sd[name] for name, (factor, _) in scales if name in sd},
        )

    def check(self, check: LabCheck) -> LabCheck | None:
        if check.signal not in self._scales:
            return None
        factor, shift = self._scales[check.signal]
        value, predicted = factor * check.value + shift, factor * check.predicted + shift
        return check._replace(value=value, predicted=predicted, sd=abs(factor) * check.sd)


def published(journal: JournalReader, config: Config, start: float, end: float = math.inf) -> Iterator[Estimate]:
    for segment in journal.segments(config.name):
        if segment.last_tick is not None and segment.last_tick >= start:
            converter = None
            for estimate in journal.estimates(segment, start, end):
                converter = converter or Converter(
                    _then(journal, segment, config).estimate_units, config.estimate_units
                )
                yield converter.estimate(estimate)


def lab_checks(journal: JournalReader, config: Config, start: float, end: float) -> Iterator[LabCheck]:
    """Of the results that were sampled from `start` to `end`. A later check replaces an earlier one."""
    for segment in journal.segments(config.name):
        if rows := journal.query(
            """SELECT signal, sampled_at, received_at, value, predicted, sd, verdict FROM lab_checks
               WHERE segment = ? AND sampled_at BETWEEN ? AND ?""",
            [segment.id, start, end],
        ).fetchall():
            converter = Converter(_lab_units(_then(journal, segment, config)), _lab_units(config))
            checks = (LabCheck._make(math.nan if cell is None else cell for cell in row) for row in rows)
            yield from filter(None, map(converter.check, checks))


def _lab_units(config: Config) -> dict[str, str]:
    return {name: signal.calibrated_unit for name, signal in config.signals.items() if signal.lab}


def _then(journal: JournalReader, segment: Segment, present: Config) -> Config:
    """The segment's config, for its units alone, so no model is built. One that cannot be read counts as unchanged."""
    if segment.fingerprint != fingerprint(present):
        with suppress(InputError):
            return parse_config(journal.document(segment), present.source, folder=Path(present.source).parent)
    return present
