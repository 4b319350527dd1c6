"""The engine's CPU time per tick on an example's own simulation. EARLIER names a checkout to compare with."""

import os
import subprocess
import sys

from tests.support.environment import ROOT

UNITS = (("jacketed-cstr", "ekf"), ("jacketed-cstr", "high-gain"), ("yeast", "ekf"), ("etbe", "rate-filter"))
TIMED = """
import sys, time
from softsensor.config.load import load_config
from softsensor.engine.engine import Engine
from softsensor.simulation.plant import Plant

example, observer = sys.argv[1:]
samples = [sample for moment in Plant(load_config(example)).moments() for sample in moment.samples]
for diagnose in (True, False):
    ticks = Engine(load_config(example, {"diagnose": diagnose}, observer=observer)).run(samples)
    times = [time.process_time() for _ in ticks]
    print((times[-1] - times[len(times) // 2]) / (len(times) - 1 - len(times) // 2) * 1e6)
"""


def microseconds(checkout, unit):
    """With the diagnosis and without it, over the run's second half. Rewinds for lab results are included."""
    return [float(one) for one in subprocess.check_output([sys.executable, "-c", TIMED, *unit], cwd=checkout).split()]


def main():
    for unit in UNITS:
        own, plain = microseconds(ROOT, unit)
        print(f"{', '.join(unit)}: {own:.0f} µs, {own / plain:.1f} times the {plain:.0f} µs with diagnose = false")
        if earlier := os.environ.get("EARLIER"):
            before, plain_before = microseconds(earlier, unit)
            print(
                f"  {own / before:.1f} times the earlier, and {own / plain_before:.1f} times that without its diagnosis"
            )
