"""Replaying and stepping a config from a notebook or a script."""

import logging
import math
import os
from collections import Counter
from collections.abc import Mapping
from contextlib import suppress
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any, TypeAlias
from zoneinfo import ZoneInfo

import numpy as np

from softsensor.config.load import load_config, parse_config
from softsensor.config.schema import Config
from softsensor.engine.engine import Engine
from softsensor.errors import InputError, suggest
from softsensor.samples import Estimate, Quality, Sample, iso_time

Time: TypeAlias = datetime | np.datetime64 | float
Frame: TypeAlias = Any
"""A DataFrame of pandas or of polars."""
Log: TypeAlias = str | os.PathLike[str] | Frame

_MOST_TICKS_PER_STEP = 1_000_000
_log = logging.getLogger("softsensor")


class SoftSensor:
    """One unit, run by the same engine as `softsensor run` and `softsensor replay`.

    `config` is a path, a bundled example's name, or a dict of the tables that a file would have. `observer` and
    `settings` do what `--observer` and `--set` do. Times are datetimes (zone-less ones are in the config's `timezone`)
    or seconds since 1970 UTC. Values are in each signal's own unit. Bad input raises InputError and changes nothing.
    """

    def __init__(
        self,
        config: str | os.PathLike[str] | Mapping[str, Any],
        *,
        observer: str | None = None,
        settings: Mapping[str, object] | None = None,
    ) -> None:
        self._config = _checked(config, observer, settings)
        self._engine = Engine(self._config)
        self._now: float | None = None
        self._lab: list[tuple[str, float, float]] = []
        self._scores: Frame | None = None

    def replay(self, log: Log, lab: Log | None = None, *more: Log, hindsight: bool = False) -> Frame:
        """The estimates of one run, with the columns and numbers of `softsensor replay`. `step` is not affected.

        Each log is a path, or a frame with a time column or index. The result is a pandas frame if any log is one, and
        else a polars frame. With `hindsight`, each row uses the later data too. Whatever was not read as it stands is
        logged as a warning.
        """
        from softsensor.logs.frames import as_pandas, is_pandas  # stepping is spared polars
        from softsensor.replay.frames import replay_frames, scores_frame

        logs = [log, *more] if lab is None else [log, lab, *more]
        estimates, outcome = replay_frames(self._config, logs, hindsight=hindsight)
        for note in (*outcome.notes, *outcome.set_aside):
            _log.warning("%s", note)
        frames = estimates, scores_frame(outcome.tally)
        estimates, self._scores = map(as_pandas, frames) if any(map(is_pandas, logs)) else frames
        return estimates

    def scores(self) -> Frame:
        """Of the last `replay`: a row for each lab signal that could be scored, and one for each forecast."""
        if self._scores is None:
            raise InputError("there are no scores yet. Call replay() first.")
        return self._scores

    def step(self, time: Time, readings: Mapping[str, float | None]) -> list[Estimate]:
        """Take the readings of one moment, and return the estimates of the ticks up to it that are new.

        With one call per period, on the period's multiples, that is one estimate. A signal that is left out or
        None has sent nothing; NaN is a bad reading.
        """
        now = self._seconds(time)
        if not hasattr(readings, "items") or getattr(readings, "ndim", 1) != 1:
            raise InputError(f"readings: is {type(readings).__name__}. Give a dict by signal, or a frame to replay().")
        if self._now is not None and not 0 <= now - self._now <= _MOST_TICKS_PER_STEP * self._config.period:
            raise InputError(
                f"{iso_time(now)} is before the last step, {iso_time(self._now)}, or a million periods on."
            )
        taken = [(name, self._number(name, value), now) for name, value in readings.items() if value is not None]
        samples = [
            Sample(name, value, Quality.BAD if math.isnan(value) else Quality.GOOD, sampled_at, now)
            for name, value, sampled_at in (*taken, *self._lab)
        ]
        before = {name: self._set_aside(name) for name, _, _ in self._lab}
        self._now, self._lab = now, []
        estimates = [*self._engine.advance(now), *self._engine.run(samples)]
        for name, earlier in before.items():
            for reason in self._set_aside(name) - earlier:
                _log.warning("%s: a result was set aside at %s: %s.", name, iso_time(now), reason.replace("_", " "))
        return estimates

    def add_lab_result(self, signal: str, value: float, sampled_at: Time) -> None:
        """A result for an earlier sample. It arrives with the next `step`, and counts at its sampling time.

        If that step sets it aside, as too late or from the future for instance, it logs a warning.
        """
        number = self._number(signal, value)
        if not self._config.signals[signal].lab:
            raise InputError(f"{signal} is not a lab signal. Pass its readings to step().")
        self._lab.append((signal, number, self._seconds(sampled_at)))

    def states(self) -> dict[str, list[float]]:
        """Every state and disturbance at the last tick: one value, or one per cell from inlet to outlet."""
        return {name: values.tolist() for name, values in self._engine.states().items()}

    def _set_aside(self, signal: str) -> Counter[str]:
        return self._engine.health()[signal].rejected

    def _number(self, signal: str, value: float) -> float:
        if not isinstance(signal, str) or signal not in self._config.signals:
            raise InputError(f"{signal!r} is not a signal. {suggest(str(signal), self._config.signals)}")
        try:
            return float(value)
        except (TypeError, ValueError, OverflowError):
            raise InputError(f"{signal}: {value!r} is not a number. Pass NaN for a bad reading.") from None

    def _seconds(self, time: Time) -> float:
        moment = time.astype("datetime64[us]").item() if isinstance(time, np.datetime64) else time
        if isinstance(moment, datetime) and moment == moment:  # pandas' NaT is a datetime
            plain = datetime.combine(moment.date(), moment.timetz())  # its Timestamp refuses an hour that comes twice
            return (plain if plain.tzinfo else plain.replace(tzinfo=ZoneInfo(self._config.timezone))).timestamp()
        with suppress(TypeError, ValueError):
            if not isinstance(time, np.datetime64 | np.timedelta64 | datetime) and abs(time) < 1e11:
                return float(time)
        raise InputError(f"{time!r} is not a time. Give a datetime, or seconds since 1970.")


def _checked(config: object, observer: str | None, settings: Mapping[str, object] | None) -> Config:
    if not isinstance(settings, Mapping | None) or not all(isinstance(key, str) for key in settings or ()):
        raise InputError('settings: expected a dict by dotted keys, such as {"parameters.k": 20}.')
    try:
        config, settings = _as_in_a_file(config), _as_in_a_file(settings)
    except RecursionError:
        raise InputError("config: is nested without end. Give plain tables, as a file has them.") from None
    if isinstance(config, str | os.PathLike):
        return load_config(os.fsdecode(config), settings, observer=observer)
    if not isinstance(config, Mapping):
        raise InputError(f"config: is {type(config).__name__}. Give a path, an example's name or a dict.")
    changes = {**(settings or {}), **({"observer": observer} if observer else {})}
    return parse_config(config, settings=changes, folder=Path.cwd())


def _as_in_a_file(given: Any) -> Any:
    """What a notebook has at hand, such as a number out of a frame, in the types of TOML."""
    if isinstance(given, Mapping):
        return {key: _as_in_a_file(value) for key, value in given.items()}
    if isinstance(given, np.ndarray | np.number | np.bool) and given.dtype.kind in "fiub":
        return given.tolist()
    if isinstance(given, list | tuple):
        return [_as_in_a_file(one) for one in given]
    if isinstance(given, timedelta):
        return f"{given.total_seconds()} s"
    return os.fsdecode(given) if isinstance(given, os.PathLike) else given
