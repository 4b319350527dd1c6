"""A fed-batch whose product nothing but its charge and a rare lab result can tell, and the edits that people make."""

import copy
import tomllib
from functools import cache

from softsensor.config.load import parse_config
from softsensor.simulation.plant import Plant
from tests.support.units import T0

TEXT = """
name = "fed"
period = "60 s"
timezone = "UTC"
diagnose = false

[reactor]
kind = "stirred-tank"
mode = "fed-batch"
volume = "500 L"
feeds = [{ flow = "F", concentrations = { A = "4 mol/L" } }]
reactions = [{ equation = "A -> P", rate = "k * A" }]

[reactor.species]
A = { initial = 1.0, sd = 0.02 }
P = { initial = 0, sd = 0.002 }

[parameters]
k = "2 1/h"

[signals]
F = { unit = "L/h", max = 200 }
probe = { measures = "A", unit = "mol/L", noise = 0.02 }
hplc = { measures = "P", unit = "mol/L", noise = 0.02, lab = true, every = "2 h", delay = "40 min" }

[estimates]
product = "P"

[simulation]
duration = "10 h"
parameters = { k = "2.1 1/h" }
inputs = { F = 60 }
"""
_A, _P = "A = { initial = 1.0, sd = 0.02 }\n", "P = { initial = 0, sd = 0.002 }\n"
_FLOW, _PROBE = 'F = { unit = "L/h", max = 200 }\n', 'probe = { measures = "A", unit = "mol/L", noise = 0.02 }\n'

CARRIED = {
    "a tuned number": ('k = "2 1/h"', 'k = "2.2 1/h"'),
    "a signal's max": ("max = 200", "max = 150"),
    "a new estimate": ('product = "P"', 'reactant = "A"\nproduct = "P"'),
    "two species swapped": (_A + _P, _P + _A),
    "two signals swapped": (_FLOW + _PROBE, _PROBE + _FLOW),
    "a noise": ('"mol/L", noise = 0.02 }', '"mol/L", noise = 0.03 }'),
    "a new unknown": ('k = "2 1/h"', 'k = { value = "2 1/h", sd = "0.2 1/h" }'),
    "a lag": ("noise = 0.02 }", 'noise = 0.02, lag = "30 s" }'),
    "a new lab signal": (_FLOW, _FLOW + 'titration = { measures = "A", unit = "mol/L", noise = 0.1, lab = true }\n'),
    "a signal removed": (_PROBE, ""),
    "a shorter window": ('timezone = "UTC"', 'window = "2 h"'),
    "a standby rule": ('timezone = "UTC"', 'modes = { standby = "F < 1" }'),
    "a description": ('timezone = "UTC"', 'description = "R-201"'),
}
REBUILT = {
    "a new species": (_P, _P + "Q = { initial = 0.1, sd = 0.002 }\n"),
    "another observer": ('timezone = "UTC"', 'observer = "rate-filter"'),
    "another period": ('period = "60 s"', 'period = "45 s"'),
    "a corrected charge": ("initial = 1.0", "initial = 1.01"),
}
EDITS = CARRIED | REBUILT


def text(*edits):
    """Each edit is a name in EDITS, or the text to find and what replaces it."""
    edited = TEXT
    for old, new in (EDITS.get(edit, edit) for edit in edits):
        assert old in edited
        edited = edited.replace(old, new, 1)
    return edited


def fed_batch(*edits, **settings):
    return parse_config(tomllib.loads(text(*edits)), "fed.toml", copy.deepcopy(settings))


@cache
def batch():
    """Its samples in order of arrival, and the true product by time."""
    moments = list(Plant(fed_batch()).moments(start=T0))
    return [one for moment in moments for one in moment.samples], {one.time: one.truth["product"] for one in moments}


def between(start, end, config=None):
    """The samples that arrive from one hour up to another, of the signals that the config has."""
    rows = (one for one in batch()[0] if start <= (one.received_at - T0) / 3600 < end)
    return [one for one in rows if config is None or one.signal in config.signals]
