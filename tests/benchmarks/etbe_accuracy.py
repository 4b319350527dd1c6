"""Outlet ethanol RMSE after the first two hours, for five rate laws, with instruments and numbers a little off."""

import numpy as np

from softsensor.config.load import load_config
from tests.support.kinetics import OTHER_KINETICS
from tests.support.units import rmse, run, simulated

FOULING = 0.0, 0.1, 0.2, 0.1, 0.2  # in 12 h


def main():
    errors = {}
    for seed, (kinetics, fouling) in enumerate(zip(OTHER_KINETICS.values(), FOULING, strict=True), start=100):
        wall = {"ramps": [[0, 0.023], ["12 h", 0.023 * (1 - fouling)]]}
        settings = {**kinetics, "simulation.seed": seed, "simulation.parameters.wall": wall, "simulation.errors": True}
        samples, truths = simulated(load_config("etbe", settings))
        online = [sample for sample in samples if not sample.signal.endswith("_hplc")]
        for observer in ("rate-filter", "asymptotic"):
            for lab, data in (("with", samples), ("without", online)):
                estimates = run(load_config("etbe", observer=observer), data)
                errors.setdefault((observer, lab), []).append(rmse(estimates[240:], truths[240:], "ethanol_out"))
    for (observer, lab), values in errors.items():
        print(f"{observer} {lab} HPLC: median {np.median(values):.3f}, worst {max(values):.3f} mol/L")
