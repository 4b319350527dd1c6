"""Small reactors whose behaviour is known in closed form, and ways to run them."""

import copy
import math

import numpy as np

from softsensor.config.load import parse_config
from softsensor.engine.engine import Engine
from softsensor.samples import Quality, Sample
from softsensor.simulation.plant import Plant

T0 = 1_800_000_000.0  # a multiple of 30 s

WASHOUT = {
    "name": "washout",
    "reactor": {
        "kind": "equations",
        "states": {"c": {"derivative": "(feed - c) / 300", "initial": 1, "sd": 1, "drift": 0.05}},
    },
    "signals": {
        "feed": {},
        "probe": {"measures": "c", "noise": 0.1},
        "assay": {"measures": "c", "noise": 0.02, "lab": True},
    },
    "estimates": {"c": "c"},
}
"""A tank with a residence time of 300 s, a noisy probe and a lab assay."""


def unit(document=WASHOUT, **settings):
    """Double underscores in a setting's name stand for dots. It is `exact`, as a closed form is, unless it says not."""
    changes = {key.replace("__", "."): value for key, value in settings.items()}
    return parse_config({"exact": True} | copy.deepcopy(document), "test.toml", changes)


def at(seconds, signal, value, late=0.0, quality=Quality.GOOD):
    return Sample(signal, value, quality, T0 + seconds, T0 + seconds + late)


def steady(ticks, seed=0, level=2.0):
    """The washout tank at rest, read every 30 s."""
    noise = np.random.default_rng(seed).normal(0, 0.1, ticks)
    return [s for k in range(ticks) for s in (at(30 * k, "feed", level), at(30 * k, "probe", level + noise[k]))]


def run(config, samples):
    return list(Engine(config).run(sorted(samples, key=lambda sample: sample.received_at)))


def simulated(config):
    """A simulated run's samples, and the truth per tick."""
    moments = list(Plant(config).moments())
    return [sample for moment in moments for sample in moment.samples], [moment.truth for moment in moments]


def rmse(estimates, truths, name):
    errors = [estimate.values[name] - truth[name] for estimate, truth in zip(estimates, truths, strict=True)]
    return math.sqrt(np.mean(np.square(errors)))


def truths(document, **settings):
    """Each estimate's true value on every tick of a simulated run."""
    _, rows = simulated(unit(document, **settings))
    return {name: np.array([row[name] for row in rows]) for name in rows[0]}


def column(estimates, name):
    return np.array([estimate.values[name] for estimate in estimates])
