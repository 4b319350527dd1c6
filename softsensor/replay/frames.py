"""Replays paths and data frames into a frame. A frame takes the way of a Parquet file, so it means just the same."""

import os
import tempfile
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import polars as pl

from softsensor.config.schema import Config
from softsensor.errors import InputError
from softsensor.logs.frames import as_polars
from softsensor.replay.forecast_scores import ForecastScore
from softsensor.replay.hindsight import require_hindsight
from softsensor.replay.run import Outcome
from softsensor.replay.runs import find_runs
from softsensor.replay.scores import Score, Tally, forecast_scores, score

_FIGURES = ("bias", "rmse", "coverage", "hold_bias", "hold_rmse")


def replay_frames(config: Config, logs: Sequence[object], *, hindsight: bool) -> tuple[pl.DataFrame, Outcome]:
    """Raises InputError. Messages call the frames "frame 1" and so on, by their place among the logs."""
    if hindsight:
        require_hindsight(config)
    with tempfile.TemporaryDirectory(prefix="softsensor-") as folder:
        paths = [_as_path(log, Path(folder, f"frame {number}")) for number, log in enumerate(logs, 1)]
        out, prefix = Path(folder, "estimates.parquet"), folder + os.sep
        run, *others = find_runs(config, paths)
        if others:
            raise InputError(f"{others[0].name}: is another run, as each folder is. Replay one run at a time.")
        try:
            outcome = run._replace(hindsight=hindsight).replay(config, out)
        except InputError as error:
            raise (InputError(str(error).replace(prefix, "")) if prefix in str(error) else error) from None
        notes = [note.replace(prefix, "") for note in outcome.notes]
        return pl.read_parquet(out.read_bytes()), replace(outcome, notes=notes)


def scores_frame(tally: Tally) -> pl.DataFrame:
    """A row for each lab signal, then one for each forecast."""
    scores: list[Score | ForecastScore] = [*score(tally), *forecast_scores(tally)]
    schema = {"name": pl.String, "unit": pl.String, "results": pl.Int64} | dict.fromkeys(_FIGURES, pl.Float64)
    rows = [[getattr(one, column) for column in schema] for one in scores]
    return pl.DataFrame(rows, schema=schema, orient="row").fill_nan(None)


def _as_path(log: object, own: Path) -> Path:
    if isinstance(log, str | os.PathLike):
        if not (name := os.fsdecode(log)) or "\0" in name:
            raise InputError(f"{name!r} is not the name of a file. Give a path or a frame.")
        return Path(os.path.expanduser(name))  # noqa: PTH111, since Path's raises for an unknown user
    frame = as_polars(log, own.name)
    try:
        frame.write_parquet(own, compression="lz4")
    except (OSError, pl.exceptions.PolarsError) as error:
        raise InputError(f"{own.name}: cannot be put into a temporary file ({error}). Check TMPDIR.") from None
    return own
