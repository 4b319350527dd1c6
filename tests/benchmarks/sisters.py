"""Starting 100 `etbe` units that each have their own numbers, against 100 equal ones; and a fit against a replay."""

import statistics
import sys
import tempfile
from pathlib import Path

from tests.support.environment import COMMAND, cpu_seconds, keep_bytecode

START = """
import sys
from softsensor.config.load import load_config
from softsensor.engine.engine import Engine
from softsensor.simulation.plant import Plant

first_ticks = [s for moment in Plant(load_config("etbe")).moments(duration=60) for s in moment.samples]
engines = []
for i in range(100):
    own = {sys.argv[1]: float(sys.argv[2]) * (1 + i / 1000)} if sys.argv[1:] else {}
    engines.append(Engine(load_config("etbe", {"name": f"unit-{i}", **own})))
    list(engines[-1].run(first_ticks))
"""
FREE = ["--free", "heat_of_reaction", "--free", "wall"]
STARTS = {
    "the plant's values": [],
    "a fifth below them": ["--set", "parameters.heat_of_reaction=-32", "--set", "parameters.wall=0.018"],
}
OWN_NUMBERS = {"parameters.heat_of_reaction": -40, "parameters.density": 0.6, "signals.T_z1.noise": 0.05}


def main():
    keep_bytecode()
    equal = cpu_seconds(sys.executable, "-c", START)
    print(f"100 equal units start in {equal:.1f} s of CPU")
    for key, value in OWN_NUMBERS.items():
        print(
            f"  each with its own {key}: {cpu_seconds(sys.executable, '-c', START, key, value) / equal:.1f} times that"
        )
    with tempfile.TemporaryDirectory() as folder:
        cpu_seconds(*COMMAND, "simulate", "etbe", "--out", folder)
        logs = [Path(folder, name) for name in ("log.csv", "lab.csv")]
        replay = statistics.median(cpu_seconds(*COMMAND, "replay", "etbe", *logs) for _ in range(3))
        print(f"a replay of 12 h takes {replay:.1f} s of CPU")
        for name, start in STARTS.items():
            fit = cpu_seconds(*COMMAND, "fit", "etbe", *logs, *FREE, *start, "--out", Path(folder, "fitted.toml"))
            print(f"  fitting two numbers from {name}: {fit / replay:.1f} times that")
