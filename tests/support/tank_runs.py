"""A small adiabatic tank, and simulated runs of it."""

from softsensor.config.load import load_config
from softsensor.simulation.files import write_simulation

TANK = """\
# An adiabatic tank. Its values are those of the simulated plant.
name = "tank"
period = "1 min"
exact = true

[reactor]
kind = "stirred-tank"
volume = "100 L"
feeds = [{ flow = "flow", concentrations = { A = "2 mol/L" }, temperature = "T_in" }]
reactions = [{ equation = "A -> B", rate = "k * A", heat = "-40 kJ/mol" }]

[reactor.species]
A = { initial = 1, sd = 0.5, drift = 0.01 }
B = 0.5 # a rough guess

[reactor.energy]
heat_capacity = "rho_cp"
drift = 0.05

[parameters]
k      = "0.2 1/min"  # from the bench
rho_cp = "4 kJ/L/K"   # as water

[signals]
flow = { unit = "L/min" }
T_in = { unit = "degC" }
T_out = { measures = "T", unit = "degC", noise = 0.05 }
A_lab = { measures = "A", unit = "mol/L", noise = 0.01, lab = true, every = "5 min" }

[estimates]
A = "A"

[simulation]
duration = "4 h"
initial = { A = 0.3, T = "40 degC" }
inputs = { flow = { between = [8, 30], every = "20 min" }, T_in = { between = [20, 24], lag = "5 min" } }
"""


def write_tank(folder, text=TANK):
    path = folder / "tank.toml"
    path.write_text(text, "utf-8")
    return path


def simulate(config, folder, seed=1, settings=None):
    """Returns the folder, which holds log.csv, lab.csv and truth.csv."""
    plant = load_config(config, {"simulation.seed": seed, **(settings or {})})
    write_simulation(plant, folder, overwrite=False, progress=lambda share: None)
    return folder
