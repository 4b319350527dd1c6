"""Ten ordinary faults on four plants that are simulated with scipy alone: is each noticed, and is its culprit named?

The faults were chosen, and the configs fixed, without a look at the diagnosis. Shares count the rows from the onset,
or from the second hour. A row is off if some estimate misses the truth by over 3 sd and over 1 %.
"""

import os
import re
import tempfile
import tomllib
from collections.abc import Callable
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from pathlib import Path

import numpy as np
import polars as pl
from scipy.integrate import solve_ivp

from tests.support.environment import softsensor

START = datetime(2026, 3, 2, tzinfo=UTC)

CHEMOSTAT = """
name = "chemostat"
period = "60 s"
[reactor]
kind = "equations"
time_unit = "1 h"
expressions = { mu = "mu_max * S / (Ks + S)" }
[reactor.states]
X = { derivative = "(mu - D) * X", unit = "g/L", initial = 8, sd = 1, drift = 0.03, min = 0 }
S = { derivative = "D * (S_feed - S) - mu * X / Y", unit = "g/L", initial = 2, drift = 0.03, min = 0 }
[parameters]
mu_max = { value = "0.4 1/h", sd = "10 %", drift = "1 %" }
Ks = { value = "2 g/L" }
Y = { value = 0.45 }
S_feed = { value = "20 g/L" }
Y_gas = { value = 0.9 }
[signals]
D = { unit = "1/h" }
turbidity = { measures = "X", unit = "g/L", noise = 0.08 }
CO2 = { measures = "Y_gas * mu * X", unit = "g/L/h", noise = 0.03 }
S_lab = { measures = "S", unit = "g/L", noise = 0.06, lab = true, delay = "45 min" }
X_lab = { measures = "X", unit = "g/L", noise = 0.15, lab = true, delay = "45 min" }
[estimates]
X = "X"
S = "S"
"""

SERIES = """
name = "series"
period = "60 s"
[reactor]
kind = "stirred-tank"
volume = "2 m^3"
feeds = [{ flow = "F", temperature = "T_feed", concentrations = { A = "A_feed" } }]
reactions = [
  { equation = "A -> B", rate = "k1 * exp(E1 * (1 / T0 - 1 / T)) * A", heat = "dH1" },
  { equation = "B -> C", rate = "k2 * exp(E2 * (1 / T0 - 1 / T)) * B", heat = "dH2" },
]
energy = { heat_capacity = "3.8 kJ/L/K", jacket_temperature = "T_jacket", wall = "UA", drift = 0.1 }
[reactor.species]
A = { initial = 0.8, sd = 0.2, drift = 0.005 }
B = { initial = 1.5, sd = 0.3, drift = 0.005 }
C = { initial = 0.7, sd = 0.2, drift = 0.005 }
[parameters]
k1 = { value = "3 1/h", sd = "10 %", drift = "0.5 %" }
k2 = { value = "0.5 1/h", sd = "10 %" }
E1 = { value = "6000 K" }
E2 = { value = "8000 K" }
T0 = { value = "330 K" }
dH1 = { value = "-60 kJ/mol" }
dH2 = { value = "-40 kJ/mol" }
UA = { value = "5 kW/K" }
A_feed = { value = "3 mol/L" }
[signals]
F = { unit = "m^3/h" }
T_feed = { unit = "K" }
T_jacket = { unit = "K" }
T_reactor = { measures = "T", unit = "K", noise = 0.1 }
A_lab = { measures = "A", unit = "mol/L", noise = 0.015, lab = true, delay = "45 min" }
B_lab = { measures = "B", unit = "mol/L", noise = 0.02, lab = true, delay = "45 min" }
[estimates]
A = "A"
B = "B"
C = "C"
"""

SEMIBATCH = """
name = "semibatch"
period = "60 s"
observer = "rate-filter"
[reactor]
kind = "stirred-tank"
mode = "fed-batch"
volume = "2 m^3"
feeds = [{ flow = "F", temperature = "298 K", concentrations = { B = "B_feed" } }]
reactions = [{ equation = "A + B -> C", heat = "dH" }]
energy = { heat_capacity = "3.5 kJ/L/K", jacket_temperature = "T_jacket", wall = "UA", drift = 0.1 }
[reactor.species]
A = { initial = 4, sd = 0.04, drift = 0.003 }
B = { initial = 0, sd = 0.005, drift = 0.003 }
C = { initial = 0, sd = 0.005, drift = 0.003 }
[parameters]
dH = { value = "-110 kJ/mol" }
UA = { value = "1.5 kW/K" }
B_feed = { value = "6 mol/L" }
[signals]
F = { unit = "m^3/h" }
T_jacket = { unit = "K" }
T_reactor = { measures = "T", unit = "K", noise = 0.05 }
level = { measures = "V", unit = "m^3", noise = 0.01 }
A_lab = { measures = "A", unit = "mol/L", noise = 0.03, lab = true, delay = "45 min" }
B_lab = { measures = "B", unit = "mol/L", noise = 0.01, lab = true, delay = "45 min" }
[estimates]
A = "A"
B = "B"
C = "C"
"""

CASCADE = """
name = "cascade"
period = "60 s"
[reactor]
kind = "tubular"
tanks = 3
length = "3 m"
volume = "1.5 m^3"
feeds = [
  { flow = "F_ester", concentrations = { ester = "ester_feed" } },
  { flow = "F_base", concentrations = { base = "base_feed" } },
]
reactions = [{ equation = "ester + base -> salt", rate = "k * ester * base" }]
[reactor.species]
ester = { initial = 0.15, sd = 0.1, drift = 0.002 }
base = { initial = 0.2, sd = 0.1, drift = 0.002 }
salt = { initial = 0.3, sd = 0.1, drift = 0.002 }
[parameters]
k = { value = "8 L/mol/h", sd = "15 %", drift = "1 %" }
ester_feed = { value = "1 mol/L" }
base_feed = { value = "1.1 mol/L" }
[signals]
F_ester = { unit = "m^3/h" }
F_base = { unit = "m^3/h" }
probe_1 = { measures = "base + 0.35 * salt", at = "15 %", unit = "mol/L", noise = 0.003 }
probe_3 = { measures = "base + 0.35 * salt", at = "outlet", unit = "mol/L", noise = 0.003 }
ester_lab = { measures = "ester", at = "outlet", unit = "mol/L", noise = 0.003, lab = true, delay = "45 min" }
[estimates]
ester = { of = "ester", at = "outlet" }
salt = { of = "salt", at = "outlet" }
"""


# Each plant gives its derivatives per hour, and what can be seen of it. `f` holds the fault.
def chemostat(x, u, f):
    X, S, W = x  # W is a wild organism, which grows faster and yields less
    mu, wild = 0.42 * S / (2 + S), f.get("wild", 0) * S / (1 + S)
    feed = 20 * f.get("S_feed", 1)
    dS = u["D"] * (feed - S) - mu * X / 0.45 - wild * W / 0.25
    seen = {"X": X, "S": S, "turbidity": X + W, "CO2": 0.9 * mu * X + 2.2 * wild * W}
    return [(mu - u["D"]) * X, dS, (wild - u["D"]) * W + 0.01 * wild], seen | {"X_lab": X + W}


def series(x, u, f):
    A, B, C, T = x
    r1 = 3.2 * np.exp(6000 * (1 / 330 - 1 / T)) * A
    r2 = 0.47 * np.exp(8000 * (1 / 330 - 1 / T)) * B
    D, wall = u["F"] / 2, 5 * 3600 / 2000 * f.get("UA", 1)
    dT = D * (u["T_feed"] - T) + (60 * r1 + 40 * r2 + wall * (u["T_jacket"] - T)) / 3.8
    return [D * (3 - A) - r1, r1 - r2 - D * B, r2 - D * C, dT], {"A": A, "B": B, "C": C, "T_reactor": T}


def semibatch(x, u, f):
    A, B, C, V, T = x
    r, D = 0.5 * np.exp(5000 * (1 / 330 - 1 / T)) * A * B, u["F"] / V
    heat = 110 * f.get("dH", 1) * r + 1.5 * 3.6 / V * (u["T_jacket"] - T)
    dx = [-r - D * A, D * (6 - B) - r, r - D * C, u["F"], D * (298 - T) + heat / 3.5]
    return dx, {"A": A, "B": B, "C": C, "level": V, "T_reactor": T}


def cascade(x, u, f):
    c = x.reshape(3, 3)  # a row per tank: ester, base, salt
    flow, past = u["F_ester"] + u["F_base"], f.get("bypass", 0)
    feed = np.array([u["F_ester"], 1.1 * u["F_base"], 0]) / flow
    mixed = [feed - c[0], (1 - past) * (c[0] - c[1]), past * c[0] + (1 - past) * c[1] - c[2]]
    dx = flow / 0.5 * np.array(mixed) + np.outer(8.6 * c[:, 0] * c[:, 1], [-1, -1, 1])
    probe = c[:, 1] + 0.35 * c[:, 2]
    return dx.ravel(), {"ester": c[2, 0], "salt": c[2, 2], "probe_1": probe[0], "probe_3": probe[2]}


@dataclass
class Plant:
    config: str
    model: Callable
    hours: int
    initial: list[float]
    inputs: dict[str, tuple[float, float, float]]  # lowest, highest, and the meter's noise


PLANTS = {
    "chemostat": Plant(CHEMOSTAT, chemostat, 24, [8.2, 1.8, 0], {"D": (0.15, 0.25, 0.0005)}),
    "series": Plant(
        SERIES,
        series,
        16,
        [0.7, 1.6, 0.7, 330],
        {"F": (1.6, 2.4, 0.01), "T_feed": (296, 302, 0.05), "T_jacket": (323, 329, 0.05)},
    ),
    "semibatch": Plant(
        SEMIBATCH, semibatch, 12, [4.02, 0, 0, 2, 322], {"F": (0.06, 0.13, 0.0005), "T_jacket": (317, 323, 0.05)}
    ),
    "cascade": Plant(
        CASCADE,
        cascade,
        16,
        [0.24, 0.29, 0.26, 0.14, 0.19, 0.36, 0.09, 0.14, 0.41],
        {"F_ester": (0.8, 1.1, 0.004), "F_base": (0.85, 1.15, 0.004)},
    ),
}


@dataclass
class Case:
    plant: str
    title: str
    culprit: str = ""  # empty if no single instrument or number is to blame
    onset: float = 0  # in hours
    effect: Callable[[float], dict] = lambda hours: {}  # by the hours since; +NAME and *NAME act on a reading


# The position of a case is its seed, so add new ones at the end.
CASES = [
    *(Case(plant, "healthy") for plant in PLANTS),
    Case("chemostat", "turbidity window fouls", "turbidity", 8, lambda h: {"+turbidity": 0.08 * h}),
    Case("chemostat", "medium 15 % weaker", "S_feed", 10, lambda h: {"S_feed": 0.85}),
    Case("chemostat", "contaminant grows", "", 6, lambda h: {"wild": 0.6}),
    Case("series", "thermometer 2 K high", "T_reactor", 8, lambda h: {"+T_reactor": 2}),
    Case("series", "wall fouls by 30 %", "UA", 4, lambda h: {"UA": 1 - 0.03 * min(h, 10)}),
    Case("series", "lab B 10 % high", "B_lab", 0, lambda h: {"*B_lab": 1.1}),
    Case("semibatch", "dosing meter 10 % high", "F", 0, lambda h: {"*F": 1.1}),
    Case("semibatch", "heat 20 % larger", "dH", 0, lambda h: {"dH": 1.2}),
    Case("cascade", "caustic meter drifts", "F_base", 5, lambda h: {"*F_base": 1 + 0.015 * h}),
    Case("cascade", "15 % bypasses tank 2", "", 8, lambda h: {"bypass": 0.15}),
]


def simulate(case, folder):
    """Write the config, the log and the lab results. Return the truth at each minute."""
    plant, rng = PLANTS[case.plant], np.random.default_rng(CASES.index(case))
    signals = tomllib.loads(plant.config)["signals"]
    online = [name for name in signals if not signals[name].get("lab")]
    log, lab, truth = [",".join(["time", *online])], ["time,tag,value"], []
    x, u = np.array(plant.initial, float), {}
    for minute in range(60 * plant.hours + 1):
        time = (START + timedelta(minutes=minute)).isoformat()
        f = case.effect(minute / 60 - case.onset) if minute >= 60 * case.onset else {}
        for name, (low, high, _) in plant.inputs.items():
            if minute == 0 or rng.random() < 1 / 100:
                u[name] = rng.uniform(low, high)
        true = u | plant.model(x, u, f)[1]
        read = {}
        for name, signal in signals.items():
            value = true[name] if name in true else true[signal["measures"]]
            noise = rng.normal(0, plant.inputs[name][2] if name in u else signal["noise"])
            read[name] = f"{value * f.get('*' + name, 1) + f.get('+' + name, 0) + noise:.5f}"
        log.append(",".join([time, *(read[name] for name in online)]))
        if minute % 120 == 30:
            lab += [f"{time},{name},{read[name]}" for name in signals if name not in online]
        truth.append(true)
        step = solve_ivp(lambda _, x, f: plant.model(x, u, f)[0], (0, 1 / 60), x, args=(f,), rtol=1e-8, atol=1e-10)
        x = step.y[:, -1]
    (folder / "unit.toml").write_text(plant.config)
    (folder / "log.csv").write_text("\n".join(log) + "\n")
    (folder / "lab.csv").write_text("\n".join(lab) + "\n")
    return pl.DataFrame(truth)


def replay(case):
    """The estimates, the truth, and the replay's CPU seconds."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        truth, before = simulate(case, folder), os.times()
        files = (str(folder / file) for file in ("unit.toml", "log.csv", "lab.csv"))
        softsensor("replay", *files, "--out", str(folder / "out.csv")).check_returncode()
        seconds = sum(os.times()[2:4]) - sum(before[2:4])
        return pl.read_csv(folder / "out.csv", infer_schema_length=None), truth, seconds


def verdict(case, diagnosis):
    if not diagnosis:
        return "no diagnosis"
    if case.culprit in re.findall(r"\w+", diagnosis):
        return "among several" if "either" in diagnosis else "alone"
    if "lacks something" in diagnosis and not case.culprit:
        return "among several" if "either" in diagnosis else "model lacks something"
    return "unnamed" if "lacks something" in diagnosis and "either" not in diagnosis else "wrong culprit"


def score(case):
    """Print the case's line. Return whether each row is good and off, and whether it is good."""
    rows, truth, seconds = replay(case)
    off = np.zeros(len(rows), bool)
    for name in set(rows.columns) & set(truth.columns):
        miss = (rows[name] - truth[name]).abs()
        off |= ((miss > 3 * rows[f"{name}_sd"]) & (miss > 0.01 * truth[name].abs())).fill_null(False).to_numpy()
    good = (rows["quality"] == "good").to_numpy()
    flags = np.column_stack([good & off, good])[int(60 * (case.onset or 1)) :]
    reasons = rows["reasons"].fill_null("")[int(60 * case.onset) :]
    verdicts = [verdict(case, reason.partition("diagnosis:")[2]) for reason in reasons]
    right = [minute for minute, one in enumerate(verdicts) if one not in ("no diagnosis", "unnamed", "wrong culprit")]
    after = f"{right[0] / 60:.1f} h" if right else "-"
    line(f"{case.plant}: {case.title}", flags, f"{verdicts[-1]:23}{after:>11}{seconds:7.1f}")
    if last := reasons[-1].partition("diagnosis:")[2]:
        print(f"   {last}")
    return flags


def line(title, flags, rest=""):
    misleading, good = flags.mean(axis=0)
    print(f"{title:36}{misleading:9.1%}{good:8.1%}  {rest}".rstrip(), flush=True)


def main():
    print(f"{'':36}good, off    good  {'last row':23}named after  CPU s")
    flags = [score(case) for case in CASES]
    line("all healthy rows", np.vstack(flags[: len(PLANTS)]))
    line("all faulty rows", np.vstack(flags[len(PLANTS) :]))
