"""One step of the bare 5-state jacketed-cstr EKF: ours, the peers', and the same step called from C.

It has no states for errors and no bank of faults, which the peers lack too. `tick_cost` measures a whole tick.
"""

import shutil
import subprocess
import tempfile
import time
from functools import cache
from pathlib import Path

import numpy as np

from softsensor.config.load import load_config
from softsensor.models.build import _blueprints, build_model
from softsensor.numerics.native import c_source, compiling
from softsensor.observers.kalman.ekf import Ekf
from softsensor.simulation.plant import Plant
from tests.benchmarks import peers

C_LOOP = """
#include <stdio.h>
#include <string.h>
#include <time.h>
int main(void) {
  static const double constants[] = {%(constants)s}, start[] = {%(start)s}, frames[][3] = {%(frames)s};
  enum { SIZE = sizeof start / 8, STEPS = sizeof frames / 24, ROUNDS = 500 };
  double in[SIZE + 4], out[SIZE + 1], *res[] = {out};
  const double *arg[] = {in, constants};
  clock_t began = clock();
  for (int round = 0; round < ROUNDS; round++) {
    memcpy(out, start, sizeof start);
    for (int k = 0; k < STEPS; k++) {
      memcpy(in, out, sizeof start);
      memcpy(in + SIZE, frames[k], 24);
      in[SIZE + 3] = 30;
      kernel(arg, res, 0, 0, 0);
    }
  }
  printf("%%g %%g", 1e6 * (clock() - began) / CLOCKS_PER_SEC / ROUNDS / STEPS, out[0]);
}
"""


@cache
def run():
    """Frames (qc, x2, x3) of a simulated run, and the true x1 for each."""
    moments = list(Plant(load_config("jacketed-cstr")).moments())
    rows = np.array([[{s.signal: s.value for s in m.samples}[name] for name in ("qc", "x2", "x3")] for m in moments])
    return np.column_stack([rows[:-1, 0], rows[1:, 1:]]), np.array([m.truth["x1"] for m in moments[1:]])


def best_of(rounds, estimate_x1):
    """µs per step, and the RMSE of x1 once it has settled."""
    frames, truth = run()
    times = []
    for _ in range(rounds):
        started = time.process_time()
        x1 = estimate_x1(list(frames))
        times.append((time.process_time() - started) / len(frames) * 1e6)
    return min(times), float(np.sqrt(np.mean((x1 - truth)[200:] ** 2)))


def peer(make_step, rounds):
    steps = [make_step() for _ in range(rounds)]
    return best_of(rounds, lambda frames: (step := steps.pop()) and [step(f[0], f[1:])[0] for f in frames])


def new_ekf():
    return Ekf(build_model(load_config("jacketed-cstr")))


def ours():
    ekf = new_ekf()

    def estimate_x1(frames):
        state, step = ekf.start(ekf.model.initial, frames[0]), ekf.step
        return [(state := step(state, frame, 30.0))[0] for frame in frames]

    return best_of(20, estimate_x1)


def from_c():
    ekf, (frames, _) = new_ekf(), run()
    source, constants = c_source(ekf._step.function)
    arrays = {"constants": constants, "start": ekf.start(ekf.model.initial, frames[0]), "frames": frames}
    program = source + C_LOOP % {name: ",".join(map(repr, array.ravel().tolist())) for name, array in arrays.items()}
    with tempfile.TemporaryDirectory() as folder:
        binary = Path(folder, "loop")
        subprocess.run(["cc", "-O2", "-x", "c", "-", "-o", binary, "-lm"], input=program, text=True, check=True)
        return min(float(subprocess.check_output([binary]).split()[0]) for _ in range(3))


def main():
    results = {"softsensor": ours(), "filterpy": peer(peers.filterpy_step, 5), "do-mpc": peer(peers.do_mpc_step, 2)}
    if shutil.which("cc"):
        _blueprints.clear()  # their kernels are already bound to the interpreter
        with compiling(float("inf")):
            results["softsensor, compiled"] = ours()
    own = results["softsensor"][0]
    for name, (micros, rmse) in results.items():
        print(f"{name:22}{micros:9.2f} µs  {micros / own:7.2f} x ours   RMSE of x1 {rmse:.2e}")
    if shutil.which("cc"):
        limit = from_c()
        print(f"{'C alone':22}{limit:9.2f} µs  compiled takes {results['softsensor, compiled'][0] / limit:.2f} x this")
