from pathlib import Path
from typing import Annotated

import typer

from softsensor.cli.options import (
    ConfigArgument,
    JobsOption,
    RunsOption,
    SchedulerOption,
    SeparateOption,
    SetOption,
    open_config,
)
from softsensor.errors import InputError


def command(
    config: ConfigArgument,
    logs: Annotated[
        list[Path],
        typer.Argument(metavar="LOG...", help="The files of one run; folders, a run each; or a daemon's state_dir."),
    ],
    out: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Write the estimates here, as CSV or .parquet. A folder for several runs."),
    ] = None,
    report: Annotated[Path | None, typer.Option(metavar="FILE", help="Write plots and scores here, as HTML.")] = None,
    observers: Annotated[
        list[str] | None,
        typer.Option("--observer", metavar="NAME", help="Use this observer. Repeat it to compare several."),
    ] = None,
    hindsight: Annotated[
        bool, typer.Option("--hindsight", help="Estimate each tick from all the data of its run, also the later data.")
    ] = False,
    assignments: SetOption = None,
    table: RunsOption = None,
    separate: SeparateOption = False,
    jobs: JobsOption = 1,
    scheduler: SchedulerOption = None,
) -> None:
    """Estimate from logs, and score against the lab results."""
    from softsensor.cli.summary import print_comparison, print_runs
    from softsensor.cli.terminal import console, progress_bar
    from softsensor.replay.compare import compare, compare_many
    from softsensor.replay.hindsight import require_hindsight
    from softsensor.replay.run_table import with_table
    from softsensor.replay.runs import find_runs
    from softsensor.replay.workers import open_workers
    from softsensor.targets import check_target

    names = dict.fromkeys(name.strip() for listed in observers or [""] for name in listed.split(","))
    units = [open_config(config, name or None, assignments) for name in names]
    for unit in units * hindsight:
        require_hindsight(unit)
    runs = [run._replace(hindsight=hindsight) for run in find_runs(units[0], logs, separate=separate)]
    if table:
        runs = with_table(units[0], runs, table)
        for target in filter(None, [report, out if len(runs) == 1 else None]):
            check_target(target, [table])
    if len(runs) == 1:
        with progress_bar("Replaying") as progress:
            outcomes = compare(units, runs[0], out, report, progress)
        print_comparison(units[0], outcomes)
        return
    with open_workers(jobs, scheduler) as workers, progress_bar("Replaying") as progress:
        by_observer = compare_many(units, runs, out, report, workers, progress)
    for name, replayed in by_observer.items():
        if len(by_observer) > 1:
            console().rule(name)
        print_runs(units[0], replayed)
    every = [one for replayed in by_observer.values() for one in replayed]
    if failed := dict.fromkeys(one.run.name for one in every if isinstance(one.outcome, InputError)):
        written = " and ".join(str(target) for target in (out, report) if target and len(failed) < len(runs))
        others = f" The other runs are in {written}." if written else ""
        raise InputError(f"not replayed, for the reasons above: {', '.join(failed)}.{others}")
