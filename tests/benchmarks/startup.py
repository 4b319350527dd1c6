"""What a command costs before it does much: its help, and a short replay against importing the libraries it needs."""

import statistics
import sys
import tempfile
from pathlib import Path

from tests.support.environment import COMMAND, cpu_seconds, keep_bytecode

LIBRARIES = [sys.executable, "-c", "import casadi, polars, scipy.linalg"]
ROUNDS = 3


def main():
    keep_bytecode()
    with tempfile.TemporaryDirectory() as folder:
        cpu_seconds(*COMMAND, "simulate", "etbe", "--out", folder)
        logs = [Path(folder, name) for name in ("log.csv", "lab.csv")]
        replay = [*COMMAND, "replay", "etbe", *logs, "--out", Path(folder, "estimates.csv")]
        commands = {
            "softsensor --help": [*COMMAND, "--help"],
            "a replay of 12 h of etbe": replay,
            "  with diagnose = false": [*replay, "--set", "diagnose=false"],
        }
        # In turns, since the machine's speed wanders.
        rounds = [[cpu_seconds(*command) for command in (LIBRARIES, *commands.values())] for _ in range(ROUNDS)]
    libraries, *others = map(statistics.median, zip(*rounds, strict=True))
    print(f"importing casadi, polars and scipy.linalg: {libraries:.2f} s of CPU")
    for name, seconds in zip(commands, others, strict=True):
        print(f"{name}: {seconds:.2f} s, {seconds / libraries:.1f} times that")
