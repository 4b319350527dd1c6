from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, cast

import typer

from softsensor.cli.options import (
    ConfigArgument,
    JobsOption,
    ObserverOption,
    RunsOption,
    SchedulerOption,
    SeparateOption,
    SetOption,
    open_config,
)
from softsensor.errors import InputError

if TYPE_CHECKING:
    from softsensor.config.schema import Config
    from softsensor.fitting.criterion import Method
    from softsensor.replay.runs import Run


class _Method(StrEnum):
    PREDICTION_ERROR = "prediction-error"
    LIKELIHOOD = "likelihood"


def command(
    config: ConfigArgument,
    logs: Annotated[list[Path], typer.Argument(metavar="LOG...", help="Log files of one run, or a folder per run.")],
    out: Annotated[Path, typer.Option(metavar="FILE", help="Write the tuned config here.")],
    names: Annotated[
        list[str] | None,
        typer.Option(
            "--free",
            metavar="NAME",
            help="A parameter or a dotted key to fit, with bounds if you wish: k=10..40. Repeatable.",
        ),
    ] = None,
    method: Annotated[
        _Method | None, typer.Option(help="By default the likelihood if noise, drift or tuning is free.")
    ] = None,
    hold_out: Annotated[
        float, typer.Option(metavar="SHARE", help="Share of the runs, or of a single run, kept for scoring.")
    ] = 0.25,
    table: RunsOption = None,
    separate: SeparateOption = False,
    jobs: JobsOption = 1,
    scheduler: SchedulerOption = None,
    observer: ObserverOption = None,
    assignments: SetOption = None,
) -> None:
    """Fit parameters, noise levels and tuning to logs.

    A learned unit needs no --free: it learns from the logs, into a file beside the tuned config.
    """
    from softsensor.cli.fit_summary import print_fit, print_reading, round_printer
    from softsensor.cli.terminal import progress_bar
    from softsensor.config.learned import Learned
    from softsensor.fitting.fit import choose_method, fit
    from softsensor.fitting.free import read_free
    from softsensor.fitting.predictions import read_stretches
    from softsensor.fitting.tuned import TunedFile
    from softsensor.replay.run_table import with_table
    from softsensor.replay.runs import find_runs
    from softsensor.replay.workers import open_workers

    if not 0 <= hold_out < 1:
        raise InputError(f"--hold-out {hold_out:g}: give a share from 0 to below 1, such as 0.25.")
    unit = open_config(config, observer, assignments)
    if isinstance(unit.reactor, Learned):
        if given := [flag for flag, value in (("--free", names), ("--method", method), ("--runs", table)) if value]:
            raise InputError(f"{given[0]}: a learned unit has nothing to choose for its fit. Leave it out.")
        _learn(unit, find_runs(unit, logs, separate=separate), out)
        return
    if not names:
        raise InputError("--free is missing. Name what to fit, as in --free k.")
    free = read_free(unit, names)
    chosen = choose_method(unit, free, cast("Method | None", method and method.value))
    runs = find_runs(unit, logs, separate=separate)
    if table:
        runs = with_table(unit, runs, table)
        fixed = {key.removesuffix(".value") for run in runs for key in run.numbers}
        if both := [one.name for one in free if one.key in fixed]:
            raise InputError(
                f"--free {both[0]}: {table} gives each run its own. Remove that column, or do not free it."
            )
    tuned = TunedFile(unit, out, [*(log for run in runs for log in run.logs), *filter(None, [table])])
    with open_workers(jobs, scheduler) as workers:
        stretches, notes, problems = read_stretches(unit, runs, workers)
        if not stretches:
            raise InputError("\n".join(problems))
        print_reading(notes, problems)
        with progress_bar("Replaying") as progress:
            result = fit(
                unit,
                stretches,
                free,
                workers,
                method=chosen,
                hold_out=hold_out,
                progress=progress,
                watch=round_printer(),
            )
    print_fit(unit, result)
    tuned.write(result.settings)
    typer.echo(f"Wrote {out}")
    if problems:
        raise InputError(f"{len(problems)} of {len(runs)} runs could not be read (see above), and were left out.")


def _learn(unit: "Config", runs: list["Run"], out: Path) -> None:
    from softsensor.cli.summary import print_comparison
    from softsensor.cli.terminal import progress_bar
    from softsensor.fitting.learned import LearnedFit

    fit = LearnedFit(unit, runs, out)
    with progress_bar("Learning") as progress:
        outcome = fit.learn(progress)
    print_comparison(unit, {"learned": outcome})
    fit.write(outcome)
    typer.echo(f"\nWrote {fit.file}, and {out}, which names it.")
