"""An examination is spread over ticks, and gives the same whenever its work is done."""

import numpy as np
import pytest
from softsensor.engine.diagnosis.diagnostician import Diagnostician
from softsensor.engine.diagnosis.faults import Fault
from softsensor.engine.diagnosis.signatures import signatures
from softsensor.engine.diagnosis.trial import Bench
from softsensor.engine.diagnosis.work import finished

from softsensor.engine.compiled import compiled
from softsensor.engine.engine import Engine
from tests.support.faulty import ESTERS, healthy, misread
from tests.support.plants import record
from tests.support.units import unit


def faulty():
    return misread(healthy(simulation__duration="5 h")[0], "T_tank", lambda v, h: v + 1.5, 3)


def test_working_ahead_and_restarting_change_no_estimate(monkeypatch):
    monkeypatch.setattr("softsensor.engine.diagnosis.work._SHARE_OF_PERIOD", 0)  # so that it takes many ticks
    config, samples = unit(ESTERS), faulty()
    plain = list(Engine(config).run(samples))
    assert "diagnosis: T_tank" in plain[-1].reasons[-1]

    eager, restarted, by_eager, by_restarted, restarts = Engine(config), Engine(config), [], [], 0
    for k, sample in enumerate(samples):
        by_eager += eager.feed([sample])
        while eager.has_work_ahead:
            eager.work_ahead()
        by_restarted += restarted.feed([sample])
        if (restarted.has_work_ahead and k % 16 == 0) or k == len(samples) - 50:
            restarted, restarts = Engine.restore(config, restarted.checkpoint()), restarts + 1
    assert restarts > 2
    assert [*by_eager, *eager.finish()] == [*by_restarted, *restarted.finish()] == plain


def test_no_tick_does_more_than_its_share(monkeypatch):
    per_tick, work = [], Diagnostician.work

    def counted(self):
        before = self._done
        work(self)
        per_tick[-1] += self._done - before

    monkeypatch.setattr(Diagnostician, "work", counted)
    monkeypatch.setattr("softsensor.engine.diagnosis.work._SHARE_OF_PERIOD", 0.05 / 60)
    per_tick.append(0.0)
    for _ in Engine(unit(ESTERS)).run(faulty()):
        per_tick.append(0.0)
    assert sum(per_tick) > 0.3
    assert max(per_tick) < 0.11


@pytest.mark.parametrize(
    "fault",
    [
        Fault("offset", "T_tank", 40, size=0.01),
        Fault("drift", "T_cool", 20, size=1e-3),
        Fault("gain", "flow", 60, size=1e-3),
        Fault("value", "parameters.heat.value", 30, size=0.05),
        Fault("jump", "k", 50, size=0.005),
    ],
    ids=lambda fault: fault.kind,
)
def test_a_signature_is_the_slope_of_the_real_filters_surprises(fault):
    config = unit(ESTERS, simulation__duration="2 h")
    frames, observer = record(config, noisy=False).frames, compiled(config).observer
    start = observer.start(compiled(config).tracker.first_guess(frames[0]), frames[0])
    bench = Bench(config, observer, 0, frames, observer.belief(start))
    base, undone = (finished(bench.trial(faults)).surprises for faults in ((), (fault,)))
    predicted = fault.size * finished(signatures(bench, [fault])).surprises[..., 0]
    assert np.linalg.norm(undone - base - predicted) < 0.1 * np.linalg.norm(predicted)
