"""A checkpoint of 0.1.0 goes on as the engine that wrote it would have."""

from pathlib import Path

import pytest

from softsensor.engine.engine import Engine
from softsensor.samples import Quality
from tests.engine.test_late import flows, stored, total
from tests.engine.test_time import TOTALISER
from tests.support.units import WASHOUT, at, unit

# Written by 0.1.0 from flows(400) of this unit. Its ring of 152 frames has wrapped.
SAVED = Path(__file__).with_name("totaliser-version-1.checkpoint").read_bytes()


def resumed(samples):
    engine = Engine.restore(unit(TOTALISER, exact=False), SAVED)
    return engine, list(engine.run(samples))[-1]


def test_late_data_counts_from_the_checkpoint_on():
    _, last = resumed(stored(flows(700)[400:], 12_030, 18_000, 20_000))
    assert (last.values["total"], last.quality) == (pytest.approx(total(700)), Quality.GOOD)


def test_the_migrated_frames_can_be_stepped_again():
    engine = Engine.restore(unit(TOTALISER, exact=False), SAVED)
    engine._frames.revise(engine._frames.open - 100)
    assert list(engine.run(flows(410)[400:]))[-1].values["total"] == pytest.approx(total(410))


def test_a_reading_among_those_that_version_1_did_not_keep_is_too_late():
    engine, last = resumed([at(11_000, "flow", 50, 1000), *flows(405)[400:]])
    assert (engine.health()["flow"].rejected, last.quality) == ({"too_late": 1}, Quality.UNCERTAIN)
    assert last.values["total"] == pytest.approx(total(405))


def test_a_parameter_with_an_sd_and_no_drift_becomes_a_state_and_is_learned():
    """0.1.0 took k as exact. It wrote this from 200 ticks at which the probe read 1, as it does for k = 1/300."""
    decay = {"derivative": "(feed - c) / 300 - k * c", "initial": 1, "sd": 1, "drift": 0.05}
    document = {**WASHOUT, "name": "decay", "window": "1 h", "parameters": {"k": {"value": 0.003, "sd": 0.001}}}
    saved = Path(__file__).with_name("decay-version-1.checkpoint").read_bytes()
    engine = Engine.restore(unit(document, reactor__states__c=decay, exact=False), saved)
    assert engine.states()["k"] == 0.003
    rows = [at(30 * tick, *reading) for tick in range(200, 600) for reading in (("feed", 2.0), ("probe", 1.0))]
    first, *later = engine.run([at(5000, "assay", 1.01, late=980), *rows])
    assert (first.values["c"], first.quality) == (pytest.approx(1.0, abs=0.05), Quality.GOOD)
    assert [check.verdict for one in (first, *later) for check in one.lab] == ["used"]
    assert engine.states()["k"] == pytest.approx(1 / 300, rel=0.01)
