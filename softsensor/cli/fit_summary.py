"""What a fit shows in the terminal."""

import math
import sys
from collections.abc import Iterator, Sequence
from itertools import count

from softsensor.cli.terminal import console, print_table
from softsensor.config.schema import Config
from softsensor.errors import joined
from softsensor.fitting.fit import Fit, Validation
from softsensor.fitting.held_out import Comparison, compare
from softsensor.fitting.solver import Watch
from softsensor.samples import iso_time

_WORSE = 1.05
_NOTABLE_FALL = 0.05


def print_reading(notes: Sequence[str], problems: Sequence[str]) -> None:
    for note in notes:
        console().print(note)
    for problem in problems:
        print(f"Left out a run: {problem}", file=sys.stderr)


def round_printer() -> Watch:
    numbers = count(1)

    def print_round(values: dict[str, float]) -> None:
        listed = ", ".join(f"{name} = {value:.4g}" for name, value in values.items())
        print(f"round {next(numbers)}: {listed}", file=sys.stderr)

    return print_round


def print_fit(config: Config, fit: Fit) -> None:
    out = console()
    runs = ", ".join(stretch.run for stretch in fit.fitted_on)
    out.print(f"Fitted by {fit.method.replace('-', ' ')} to {len(fit.solution.predictions):,} readings of {runs}:")
    _print_values(fit)
    for warning in _warnings(fit):
        out.print(warning)
    out.print()
    if fit.validation is None:
        out.print("No readings were held out, so nothing shows that these values do better on other data.")
        return
    held = [one.run + (f" after {iso_time(one.since)}" if one.since > -math.inf else "") for one in fit.held_out]
    comparisons = compare(fit.validation.before, fit.validation.after)
    out.print(f"Held out: {', '.join(held)}. Each reading is predicted before it is used:")
    _print_scores(config, comparisons)
    for verdict in _verdicts(config, fit.validation, comparisons):
        out.print(verdict)


def _print_values(fit: Fit) -> None:
    rows = (
        (free.name, free.unit, f"{free.start:.6g}", f"{value:.6g}", f"{sd:.2g}" if math.isfinite(sd) else "unknown")
        for free, value, sd in fit.solution.values
    )
    print_table(["name", "unit"], ["before", "fitted", "standard error"], rows)


def _warnings(fit: Fit) -> Iterator[str]:
    for names in fit.solution.undetermined:
        if len(names) > 1:
            yield (
                f"Not identifiable: the data cannot tell {joined(names)} apart. Only their combined "
                "effect is fitted. Set one from another source, and fit the rest."
            )
        else:
            yield f"Not identifiable: the data says little or nothing about {names[0]}. Do not rely on its value."
    for one in fit.solution.values:
        if one.on_bound:
            yield f"{one.free.name} rests on a bound, so its standard error is only a guide."
    if not fit.solution.converged:
        yield "The search stopped short of the best values. Fit again from other values, or free fewer."


def _print_scores(config: Config, comparisons: Sequence[Comparison]) -> None:
    rows = []
    for signal, readings, before, after in comparisons:
        coverages = [f"{one.coverage:.0%}" if one.banded else "-" for one in (before, after)]
        unit = config.signals[signal].calibrated_unit
        rows.append((signal, unit, f"{readings:,}", f"{before.rmse:.3g}", f"{after.rmse:.3g}", *coverages))
    print_table(["signal", "unit"], ["readings", "RMSE\nbefore", "\nafter", "in 95 % band\nbefore", "\nafter"], rows)


def _verdicts(config: Config, validation: Validation, comparisons: Sequence[Comparison]) -> Iterator[str]:
    lab = [one for one in comparisons if config.signals[one.signal].lab]
    telling = lab or comparisons
    if validation.better and sum(one.after.rmse > one.before.rmse for one in telling) > len(telling) / 2:
        yield "On the held-out data the fit is better by its own measure, but most RMSEs have grown. Do not rely on it."
    elif validation.better and max(_mean_fall(telling), _mean_fall(comparisons)) < _NOTABLE_FALL:
        yield f"On the held-out data the fit is slightly better: RMSEs fall by under {_NOTABLE_FALL:.0%} on average."
    elif validation.better:
        yield "On the held-out data the fitted values are better."
    else:
        yield "On the held-out data the fitted values are no better. Keep the config that you have, or free others."
    if worse := [one.signal for one in lab if one.after.rmse > _WORSE * one.before.rmse]:
        yield f"The RMSE against the lab has grown for {', '.join(worse)}."
    if banded := sum(one.after.banded for one in lab):
        inside = sum(one.after.inside for one in lab)
        yield f"The 95 % band covers {inside} of {banded} lab results ({inside / banded:.0%}); 90 to 99 % is right."


def _mean_fall(comparisons: Sequence[Comparison]) -> float:
    """As a share of each RMSE before."""
    falls = [1 - one.after.rmse / one.before.rmse for one in comparisons if one.before.rmse]
    return sum(falls) / max(len(falls), 1)
