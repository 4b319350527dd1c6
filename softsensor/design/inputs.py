"""The value that each input is held at, and where it came from."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from itertools import islice
from pathlib import Path
from statistics import median
from typing import NamedTuple

from softsensor.config.schema import Config
from softsensor.errors import ConfigError
from softsensor.samples import Quality
from softsensor.simulation.courses import course_values

_MOST_READINGS = 5000


class Held(NamedTuple):
    value: float  # in the signal's unit
    origin: str


def held_input(config: Config, name: str, logged: Mapping[str, float]) -> Held | None:
    """From the best source that has it. None if there is none."""
    signal = config.signals[name]
    if name in logged:
        return Held(logged[name], "median of the log")
    if name in config.simulation.inputs:
        return Held(_simulated_median(config, name), "median of [simulation.inputs]")
    if signal.initial is not None:
        return Held(signal.initial, "its initial")
    if signal.min is not None and signal.max is not None:
        return Held((signal.min + signal.max) / 2, "middle of its min and max")
    return None


def logged_medians(config: Config, logs: Sequence[Path]) -> dict[str, float]:
    """Of each signal's good readings, thinned evenly so that a long log fits in memory."""
    from softsensor.logs import read_logs

    kept, seen = defaultdict[str, list[float]](list), defaultdict[str, int](int)
    with read_logs(config, logs) as recording:
        strides = {name: count // _MOST_READINGS + 1 for name, count in recording.signals.items()}
        for name, value, quality, _, _ in recording.rows():
            if quality == Quality.GOOD:
                if not seen[name] % strides[name]:
                    kept[name].append(value)
                seen[name] += 1
    return {name: median(values) for name, values in kept.items()}


def _simulated_median(config: Config, name: str) -> float:
    simulation, key = config.simulation, f"simulation.inputs.{name}"
    step = max(config.period, simulation.duration / _MOST_READINGS)
    try:
        values = course_values(simulation.inputs[name], key, config.signals[name].unit, step, simulation.seed)
    except ConfigError as error:
        raise config.error(error.key, error.problem) from None
    return median(islice(values, int(simulation.duration / step) + 1))
