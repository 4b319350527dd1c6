"""`softsensor replay`, file to file, in CPU time: one simulated day, repeated for DAYS days."""

import os
import subprocess
import tempfile
from datetime import timedelta
from pathlib import Path

import polars as pl

from softsensor.config.load import load_config
from softsensor.simulation.files import write_simulation
from tests.benchmarks import peers
from tests.benchmarks.ekf_step import peer
from tests.support.environment import COMMAND

DAYS = int(os.environ.get("DAYS", "365"))
TICKS_A_DAY = 2880
DAYS_TO_COMPILE = 18  # a shorter replay is always interpreted
DAILY_LEVELS = {
    "jacketed-cstr": {"parameters.x3f": (-1.0, -1.3, -0.8, -1.2), "parameters.q": (1.0, 0.85, 1.15)},
    "etbe": {
        "parameters.wall": (0.023, 0.019),
        "inputs.velocity": (0.002, 0.0013, 0.0028, 0.0016, 0.0024),
        "inputs.ethanol_in": (3.0, 3.5, 2.5),
        "inputs.isobutene_in": (3.0, 2.5, 3.3, 2.7),
        "inputs.T_in": (60, 55, 63),
        "inputs.T_wall": (60, 65, 55, 62),
    },
}


def write_days(example, days, folder):
    """Every input ends the day where it began, so the days join without a jump."""
    settings = {"simulation.duration": "49 h"}
    for key, levels in DAILY_LEVELS[example].items():
        ramps = [[86400 * i / len(levels), level] for i, level in enumerate(levels * 3)]
        settings[f"simulation.{key}"] = {"ramps": ramps}
    config = load_config(example, settings)
    logs = write_simulation(config, folder, overwrite=True, progress=lambda _: None)[:-1]
    second_day = config.simulation.start + timedelta(days=1)
    for path in logs:
        table = pl.read_csv(path, try_parse_dates=True, infer_schema_length=None)
        day = table.filter(pl.first().is_between(second_day, second_day + timedelta(days=1), closed="left"))
        with path.open("wb") as file:
            for n in range(days):
                shifted = day.with_columns(pl.selectors.datetime() + timedelta(days=n))
                shifted.write_csv(file, include_header=not n, datetime_format="%Y-%m-%dT%H:%M:%SZ")
    return logs


def replay(example, logs, *flags, compiled=True):
    """Seconds of CPU time, and the peak memory in MB."""
    command = [*COMMAND, "replay", example, *logs, "--out", logs[0].with_name("estimates.csv"), *flags]
    environment = {**os.environ, "SOFTSENSOR_COMPILE": str(+compiled)}
    _, status, usage = os.wait4(subprocess.Popen(command, stdout=subprocess.DEVNULL, env=environment).pid, 0)
    assert status == 0
    return usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024


def measure(example, logs, *flags, compiled):
    # A machine's speed wanders, so the peer runs just before and just after, and its better time counts.
    before, _ = peer(peers.filterpy_step, 5)
    seconds, megabytes = replay(example, logs, *flags, compiled=compiled)
    filterpy = min(before, peer(peers.filterpy_step, 5)[0])
    per_row = seconds / (DAYS * TICKS_A_DAY) * 1e6
    print(
        f"{example}, {DAYS} days, {'compiled' if compiled else 'interpreted'}: {seconds:.1f} s, {megabytes:.0f} MB, "
        f"{per_row:.1f} µs/row, {filterpy / per_row:.1f} x filterpy's {filterpy:.0f} µs",
        flush=True,
    )


def main():
    for example in DAILY_LEVELS:
        with tempfile.TemporaryDirectory() as folder:
            replay(example, write_days(example, DAYS_TO_COMPILE, Path(folder)))  # fills the compiler's cache
            logs = write_days(example, DAYS, Path(folder))
            measure(example, logs, compiled=True)
            if example == "jacketed-cstr":
                measure(example, logs, compiled=False)
