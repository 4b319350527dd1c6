"""What hindsight and forecasts cost beside a plain replay of the same logs, and how exact a forecast stays."""

import os
import subprocess
import tempfile
from pathlib import Path
from unittest.mock import patch

import numpy as np

from softsensor.config.load import load_config, parse_settings
from softsensor.engine.forecasts import outlook
from tests.benchmarks.long_replay import write_days
from tests.support.environment import COMMAND
from tests.support.units import column, run, simulated

DAYS = int(os.environ.get("DAYS", "3"))
FORECASTS = {
    "jacketed-cstr": ('{ of = "x1", ahead = "10 min" }', '{ until = "x1 < 0.3", within = "2 h" }'),
    "etbe": ('{ of = "ethanol_out", ahead = "30 min" }', '{ until = "ethanol_out > 2.2", within = "4 h" }'),
}


def replay(example, logs, *flags):
    """Seconds of CPU time, and the peak memory in MB. Without the diagnosis, whose work would flatter every ratio."""
    flags = ("--set", "diagnose=false", *flags)
    command = [*COMMAND, "replay", example, *logs, "--out", logs[0].with_name("estimates.csv"), *flags]
    _, status, usage = os.wait4(subprocess.Popen(command, stdout=subprocess.DEVNULL).pid, 0)
    assert status == 0
    return usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024


def costs(example):
    ways = {"hindsight": ["--hindsight"]} | {one: ["--set", f"forecasts.f={one}"] for one in FORECASTS[example]}
    with tempfile.TemporaryDirectory() as folder:
        logs = write_days(example, DAYS, Path(folder))
        plain, megabytes = replay(example, logs)
        print(f"{example}, {DAYS} days, plain: {plain:.0f} s, {megabytes:.0f} MB", flush=True)
        for name, flags in ways.items():
            seconds, megabytes = replay(example, logs, *flags)
            print(f"  {name}: {seconds / plain:.2f} times as long, {megabytes:.0f} MB", flush=True)


def exactness(example):
    """Beside running the model ahead on every tick."""
    config = load_config(example, parse_settings([f"forecasts.f={FORECASTS[example][0]}"]))
    samples, _ = simulated(config)
    usual = run(config, samples)
    with patch.multiple(outlook, _LARGEST_MOVE=0.0, _SMALL_MOVE=1e-12, _SMALL_CORRECTION=1e-12):
        exact = run(config, samples)
    errors = np.abs(column(usual, "f") - column(exact, "f")) / [one.sd.get("f", np.nan) for one in exact]
    typical, rare, most = np.nanpercentile(errors, [50, 99, 100])
    print(f"  between runs ahead it is off by {typical:.2f} sd, on 1 % of ticks by {rare:.2f}, at most by {most:.2f}")


def main():
    for example in FORECASTS:
        costs(example)
        exactness(example)
