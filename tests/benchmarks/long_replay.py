"""`softsensor replay`, file to file, in CPU time: one simulated day, repeated for DAYS days."""

import os
import signal
import statistics
import subprocess
import tempfile
import time
from datetime import timedelta
from pathlib import Path

import polars as pl

from softsensor.config.load import load_config
from softsensor.simulation.files import write_simulation
from tests.benchmarks import peers
from tests.benchmarks.ekf_step import peer
from tests.support.environment import COMMAND

DAYS = int(os.environ.get("DAYS", "18"))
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


def replay(example, logs, *flags, compiled=True, in_turns_with=None):
    """Seconds of CPU time, and the peak memory in MB. Every two seconds it is paused for `in_turns_with`, if given."""
    command = [*COMMAND, "replay", example, *logs, "--out", logs[0].with_name("estimates.csv"), *flags]
    environment = {**os.environ, "SOFTSENSOR_COMPILE": str(+compiled)}
    pid = subprocess.Popen(command, stdout=subprocess.DEVNULL, env=environment).pid
    while not (ended := os.wait4(pid, os.WNOHANG if in_turns_with else 0))[0]:
        os.kill(pid, signal.SIGSTOP)
        try:
            in_turns_with()
        finally:
            os.kill(pid, signal.SIGCONT)
        time.sleep(2)
    _, status, usage = ended
    assert status == 0
    return usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024


def measure(example, logs, *, compiled):
    # A machine's speed wanders, so the two take turns, and the mean of each counts.
    passes = []
    seconds, megabytes = replay(
        example, logs, compiled=compiled, in_turns_with=lambda: passes.append(peer(peers.filterpy_step, 1)[0])
    )
    per_row, filterpy = seconds / (DAYS * TICKS_A_DAY) * 1e6, statistics.mean(passes)
    print(
        f"{example}, {DAYS} days, {'compiled' if compiled else 'interpreted'}: {seconds:.1f} s, {megabytes:.0f} MB, "
        f"{per_row:.1f} µs/row, {filterpy / per_row:.1f} x filterpy's {filterpy:.0f} µs (its best: {min(passes):.0f})",
        flush=True,
    )


def main(examples=DAILY_LEVELS):
    for example in examples:
        with tempfile.TemporaryDirectory() as folder:
            replay(example, write_days(example, DAYS_TO_COMPILE, Path(folder)))  # fills the compiler's cache
            logs = write_days(example, DAYS, Path(folder))
            measure(example, logs, compiled=True)
            if example == "jacketed-cstr":
                measure(example, logs, compiled=False)
