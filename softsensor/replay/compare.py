"""Replays runs through one observer or several, into files of estimates and one report."""

from collections import defaultdict
from collections.abc import Sequence
from functools import partial
from pathlib import Path

from softsensor.config.schema import Config
from softsensor.engine.compiled import compiled
from softsensor.errors import InputError
from softsensor.observers.registry import observer_name
from softsensor.replay.batch import Replayed, replay_many
from softsensor.replay.own_numbers import with_own_numbers
from softsensor.replay.report.document import write_report
from softsensor.replay.report.trace import Trace
from softsensor.replay.run import Outcome, Progress
from softsensor.replay.runs import Run
from softsensor.replay.workers import Workers
from softsensor.targets import check_target


def compare(
    configs: Sequence[Config], run: Run, out: Path | None, report: Path | None, progress: Progress
) -> dict[str, Outcome]:
    """The outcomes by observer. With several, each one's name goes before the suffix of `out`."""
    by_observer = _by_observer(configs)
    targets = {name: out.with_stem(f"{out.stem}-{name}") if out and len(configs) > 1 else out for name in by_observer}
    for target in filter(None, [*targets.values(), report]):
        check_target(target, [*run.logs, Path(configs[0].source)])
    if report and report.resolve() in [target.resolve() for target in targets.values() if target]:
        raise InputError(f"{report}: is both --out and --report. Give them different names.")

    outcomes: dict[str, Outcome] = {}
    traces = {name: Trace(with_own_numbers(config, run.numbers)) for name, config in by_observer.items() if report}
    for done, (name, config) in enumerate(by_observer.items()):
        share, look = partial(_overall, progress, done, len(by_observer)), traces[name].add if report else None
        outcomes[name] = run.replay(config, targets[name], share, look=look)
    if report:
        write_report(report, configs[0], {run.name: {name: (one, outcomes[name]) for name, one in traces.items()}})
    return outcomes


def compare_many(
    configs: Sequence[Config],
    runs: Sequence[Run],
    out: Path | None,
    report: Path | None,
    workers: Workers,
    progress: Progress,
) -> dict[str, list[Replayed]]:
    """The runs by observer. `out` is a folder. There is no report if every run fails."""
    by_observer, replayed = _by_observer(configs), {}
    if report:
        check_target(report, [*(log for run in runs for log in run.logs), Path(configs[0].source)])
    for done, (name, config) in enumerate(by_observer.items()):
        share = partial(_overall, progress, done, len(by_observer))
        suffix = f"-{name}.csv" if len(configs) > 1 else ".csv"
        replayed[name] = replay_many(config, runs, out, workers, share, suffix, traced=bool(report))
    sections, failed = defaultdict[str, dict[str, tuple[Trace, Outcome]]](dict), {}
    for name, each in replayed.items():
        for one in each:
            if isinstance(one.outcome, InputError):
                failed[one.run.name] = str(one.outcome)
            elif one.trace:
                sections[one.run.name][name] = one.trace, one.outcome
    if report and sections:
        write_report(report, configs[0], sections, failed)
    return replayed


def _by_observer(configs: Sequence[Config]) -> dict[str, Config]:
    return {observer_name(config, compiled(config).model): config for config in configs}


def _overall(progress: Progress, done: int, count: int, share: float) -> None:
    progress((done + share) / count)
