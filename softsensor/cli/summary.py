"""What a replay shows in the terminal."""

import math
from collections.abc import Mapping, Sequence

from rich import box
from rich.table import Table

from softsensor.charts.rendering import local
from softsensor.cli.lessons import print_influences, print_verdicts
from softsensor.cli.terminal import console
from softsensor.config.schema import Config
from softsensor.errors import InputError
from softsensor.replay.batch import Replayed
from softsensor.replay.run import Outcome
from softsensor.replay.scores import Score, Tally, score
from softsensor.samples import Quality, iso_time

_MOST_LISTED = 6


def print_comparison(config: Config, outcomes: Mapping[str, Outcome]) -> None:
    """One run, by observer."""
    several = len(outcomes) > 1
    print_verdicts(lesson for outcome in outcomes.values() for lesson in outcome.lessons)
    for note in dict.fromkeys(note for outcome in outcomes.values() for note in outcome.notes):
        console().print(note)
    for name, outcome in outcomes.items():
        if several:
            console().print(f"\n{name}", style="bold")
        _print_quality(outcome)
    rows = [(name, one) for name, outcome in outcomes.items() for one in score(outcome.tally)]
    _print_scores(config, sorted(rows, key=lambda row: row[1].signal), "observer" if several else "")
    _print_diagnoses(config, {name if several else "": outcome.tally for name, outcome in outcomes.items()})
    print_influences([lesson for outcome in outcomes.values() for lesson in outcome.lessons])


def print_runs(config: Config, replayed: Sequence[Replayed]) -> None:
    tallies = {}
    for run, _, outcome, _ in replayed:
        console().print(f"\n{run.name}", style="bold")
        if isinstance(outcome, InputError):
            console().print(f"failed: {outcome}")
            continue
        print_verdicts(outcome.lessons)
        for note in outcome.notes:
            console().print(note)
        _print_quality(outcome)
        tallies[run.name] = outcome.tally
    rows = [(name, one) for name, tally in tallies.items() for one in score(tally)]
    _print_scores(config, [*rows, *(("(all)", one) for one in score(*tallies.values()))], "run")
    _print_diagnoses(config, tallies)


def _print_diagnoses(config: Config, tallies: Mapping[str, Tally]) -> None:
    for label, tally in tallies.items():
        if (earlier := tally.episodes.count - _MOST_LISTED) > 0:
            console().print(f"\n{earlier} earlier diagnoses{' of ' * bool(label)}{label} are in the column `reasons`.")
        for start, end, diagnosis in list(tally.episodes.latest)[-_MOST_LISTED:]:
            span = f"{local(start, config.timezone)} to {local(end, config.timezone)}"
            console().print(f"\nDiagnosis{' of ' * bool(label)}{label}, {span}: {diagnosis.text}.", style="bold")
            for mend in diagnosis.mends:
                console().print(f"  {mend.replace('CONFIG', config.source)}", soft_wrap=True)


def _print_quality(outcome: Outcome) -> None:
    out, tally = console(), outcome.tally
    for name, rejected in outcome.rejected.items():
        out.print(f"{name}: set aside " + ", ".join(f"{n} {why.replace('_', ' ')}" for why, n in rejected.items()))
    for check in tally.first_outliers[:_MOST_LISTED]:
        when = iso_time(check.sampled_at)
        out.print(f"  outlier: {check.signal} = {check.value:g} at {when}, estimate {check.predicted:.4g}")
    ticks = sum(tally.qualities)
    shares = ", ".join(f"{tally.qualities[quality] / (ticks or 1):.1%} {quality.word}" for quality in Quality)
    out.print(f"{ticks:,} estimates: {shares}")
    for reason, count in tally.reasons.most_common(_MOST_LISTED):
        out.print(f"  {count:>6,}  {reason}")


def _print_scores(config: Config, rows: Sequence[tuple[str, Score]], label: str) -> None:
    if rows:
        console().print("\nEstimate minus lab result, taken before that result was used:")
        console().print(_score_table(config, rows, label))
        for name, one in rows:
            if one.unestimated and name != "(all)":
                where = f" in {name}" if label else ""
                console().print(
                    f"{one.signal}{where}: no estimate for {one.unestimated} of them, which only holding is scored on."
                )
    else:
        console().print("No scores: they need two or more results of a lab signal.")


def _score_table(config: Config, rows: Sequence[tuple[str, Score]], label: str) -> Table:
    """`label` heads a first column that tells the rows apart, such as by observer."""
    table = Table(
        *[label] * bool(label),
        "lab signal",
        "unit",
        box=box.SIMPLE_HEAD,
        show_edge=False,
        pad_edge=False,
        collapse_padding=True,
    )
    with_outliers = any(one.outliers for _, one in rows)
    for heading in (
        "results",
        "bias",
        "RMSE",
        *["without\noutliers"] * with_outliers,
        "in 95 %\nband",
        "hold last:\nbias",
        "hold last:\nRMSE",
    ):
        table.add_column(heading, justify="right")
    for name, one in rows:
        numbers = [
            _bias(one.bias, one.rmse),
            _shown(one.rmse, ".3g"),
            *[_shown(one.rmse_without_outliers, ".3g")] * with_outliers,
            _shown(one.coverage, ".0%"),
        ]
        numbers += [_bias(one.hold_bias, one.hold_rmse), _shown(one.hold_rmse, ".3g")]
        table.add_row(*[name] * bool(label), one.signal, one.unit, str(one.results), *numbers)
    return table


def _bias(bias: float, rmse: float) -> str:
    return "0" if abs(bias) < 1e-9 * rmse else _shown(bias, "+.3g")


def _shown(number: float, style: str) -> str:
    return "-" if math.isnan(number) else format(number, style)
