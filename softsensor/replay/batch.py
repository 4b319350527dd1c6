"""Replays many runs, each into a file of its own."""

import tempfile
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from softsensor.config.schema import Config
from softsensor.errors import InputError
from softsensor.replay.own_numbers import with_own_numbers
from softsensor.replay.report.trace import Trace
from softsensor.replay.run import Outcome, Progress
from softsensor.replay.runs import Run
from softsensor.replay.workers import PortableConfig, Workers
from softsensor.targets import check_target, replacing


class Replayed(NamedTuple):
    """`out` was written unless `outcome` is an error."""

    run: Run
    out: Path | None
    outcome: Outcome | InputError
    trace: Trace | None = None


class _Job(NamedTuple):
    config: PortableConfig
    run: Run
    traced_among: int  # how many runs share the report; 0 without one

    def replay(self, out: Path | None) -> tuple[Outcome, Trace | None]:
        config = self.config.load()
        trace = Trace(with_own_numbers(config, self.run.numbers), self.traced_among) if self.traced_among else None
        return self.run.replay(config, out, look=trace.add if trace else None), trace


class _Parcel(NamedTuple):
    """A log for a worker that cannot see this machine's files."""

    shown_as: str
    parts: tuple[str, ...]  # of its whole path, which the patterns of `logs.files` may match
    content: bytes | None  # None if it cannot be read


def replay_many(
    config: Config,
    runs: Sequence[Run],
    out_folder: Path | None,
    workers: Workers,
    progress: Progress = lambda share: None,
    suffix: str = ".csv",
    *,
    traced: bool = False,
) -> list[Replayed]:
    """Writes `<run's name><suffix>` for each run. One that fails does not stop the others."""
    targets = [*_targets(config, runs, out_folder, suffix)] if out_folder else [None] * len(runs)
    jobs = [_Job(PortableConfig(config.document, config.source), run, len(runs) if traced else 0) for run in runs]
    if workers.share_files:
        finished = workers.map(_replay, zip(jobs, targets, strict=True))
    else:
        parcels = ((job, [_pack(log) for log in job.run.logs], suffix) for job in jobs)
        finished = ((i, _unpack(reply, targets[i])) for i, reply in workers.map(_replay_parcels, parcels))
    replayed = {}
    for i, result in finished:
        outcome, trace = (result, None) if isinstance(result, InputError) else result
        replayed[i] = Replayed(runs[i], targets[i], outcome, trace)
        progress(len(replayed) / len(runs))
    return [replayed[i] for i in range(len(runs))]


def _targets(config: Config, runs: Sequence[Run], folder: Path, suffix: str) -> list[Path]:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(
            f"{folder}: cannot be made a folder ({error.strerror}). With several runs, --out names a folder."
        ) from None
    targets = [folder / f"{run.name}{suffix}" for run in runs]
    inputs = [Path(config.source), *(log for run in runs for log in run.logs)]
    for target in filter(Path.exists, targets):
        check_target(target, inputs)
    return targets


def _replay(work: tuple[_Job, Path | None]) -> tuple[Outcome, Trace | None]:
    job, out = work
    return job.replay(out)


def _pack(log: Path) -> _Parcel:
    try:
        content = log.read_bytes()
    except OSError:
        content = None
    return _Parcel(str(log), tuple(part for part in log.absolute().parts[1:] if part != ".."), content)


def _replay_parcels(work: tuple[_Job, list[_Parcel], str]) -> tuple[Outcome, Trace | None, bytes]:
    job, parcels, suffix = work
    with tempfile.TemporaryDirectory(prefix="softsensor-") as folder:
        copies = {Path(folder, str(i), *parcel.parts): parcel for i, parcel in enumerate(parcels)}
        for copy, parcel in copies.items():
            if parcel.content is None:
                raise InputError(f"{parcel.shown_as}: is not a file that can be read. Check its path and permissions.")
            copy.parent.mkdir(parents=True)
            copy.write_bytes(parcel.content)

        def in_users_terms(message: str) -> str:
            for copy, parcel in copies.items():
                message = message.replace(str(copy), parcel.shown_as)
            return message

        out = Path(folder, f"estimates{suffix}")
        try:
            outcome, trace = job._replace(run=job.run._replace(logs=tuple(copies))).replay(out)
        except InputError as error:
            raise InputError(in_users_terms(str(error))) from None
        return replace(outcome, notes=list(map(in_users_terms, outcome.notes))), trace, out.read_bytes()


def _unpack(
    reply: tuple[Outcome, Trace | None, bytes] | InputError, target: Path | None
) -> tuple[Outcome, Trace | None] | InputError:
    if isinstance(reply, InputError):
        return reply
    outcome, trace, content = reply
    try:
        if target:
            with replacing(target) as partial:
                partial.write_bytes(content)
    except InputError as error:
        return error
    return outcome, trace
