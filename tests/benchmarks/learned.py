"""A learned unit with 50 inputs and an hourly lab: a year at 30 s from file to file, and the slowest ticks."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import polars as pl
import tomlkit

from softsensor.config.learned import MOST_INPUTS
from softsensor.config.load import parse_config
from softsensor.engine.engine import Engine
from tests.support.environment import COMMAND
from tests.support.learned import START, document, wandering

A_DAY, AN_HOUR = 2880, 120  # ticks


def plant(ticks, inputs):
    """Five of the inputs act, after up to two hours, and the level wanders."""
    random = np.random.default_rng(0)
    u = np.hstack([wandering(random, ticks, 1, memory=400).astype("f4") for _ in range(inputs)])
    a, b, c, d, e = (np.roll(u[:, i], delay) for i, delay in enumerate((0, 10, 40, 100, 240)))
    level = 0.3 * wandering(random, ticks, 1, memory=20 * A_DAY)[:, 0]
    return u + 50, 20 + 2 * a - b + np.tanh(2 * c) + 0.5 * d + 0.5 * e + level + 0.1 * random.normal(size=ticks)


def write(folder, days):
    u, y = plant(days * A_DAY, 50)
    times = pl.from_epoch(pl.Series((START + 30 * np.arange(len(y))).astype(int)))
    lab = pl.DataFrame({"sampled": times, "reported": times.dt.offset_by("30m"), "lab": y}).gather_every(AN_HOUR)
    log = pl.DataFrame({"time": times, **{f"u{i}": column for i, column in enumerate(u.T)}})
    for name, table in (("log.csv", log), ("lab.csv", lab)):
        table.write_csv(folder / name, datetime_format="%Y-%m-%dT%H:%M:%SZ", float_precision=3)
    (folder / "plant.toml").write_text(tomlkit.dumps(document(50, period="30 s")))


def replay(days):
    with tempfile.TemporaryDirectory() as folder:
        # In a process of its own, since a child's peak memory starts at its parent's.
        subprocess.run([sys.executable, "-m", __spec__.name, folder, str(days)], check=True)
        command = [*COMMAND, "replay", "plant.toml", "log.csv", "lab.csv", "--out", "estimates.csv"]
        started, process = time.perf_counter(), subprocess.Popen(command, cwd=folder, stdout=subprocess.PIPE)
        verdict = process.stdout.read().decode().splitlines()[0]
        _, status, usage = os.wait4(process.pid, 0)
    assert status == 0
    took = f"{time.perf_counter() - started:.0f} s, {usage.ru_utime + usage.ru_stime:.0f} s of CPU"
    print(f"{days} days: {took}, {usage.ru_maxrss / 1024:.0f} MB. {verdict}", flush=True)


def slowest_ticks(inputs, period, every=10):
    """Without the daemon's spare time, in which it tunes ahead."""
    u, y = plant(500 * every, inputs)
    engine, names, took = Engine(parse_config(document(inputs, period=period))), [f"u{i}" for i in range(inputs)], []
    for tick, row in enumerate(u.tolist()):
        now = START + tick * period
        samples = [(name, value, 0, now, now) for name, value in zip(names, row, strict=True)]
        samples += [("lab", y[tick - 5], 0, now - 5 * period, now)] * (tick % every == 5)
        started = time.thread_time()
        list(engine.feed(samples))
        took.append(time.thread_time() - started)
    worst, size = max(took), len(engine.checkpoint()) / 1e6
    print(
        f"{inputs} inputs at {period:g} s: median tick {1e3 * np.median(took):.2f} ms, slowest {1e3 * worst:.0f} ms "
        f"({worst / period:.1%} of the period), checkpoint {size:.1f} MB"
    )


def main():
    for days in (30, 365):
        replay(days)
    for inputs, period in ((50, 30.0), (MOST_INPUTS, 30.0), (MOST_INPUTS, 1.0)):
        slowest_ticks(inputs, period)


if __name__ == "__main__":
    write(Path(sys.argv[1]), int(sys.argv[2]))
