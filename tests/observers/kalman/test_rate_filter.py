import pytest

from softsensor.config.load import load_config
from tests.support.kinetics import OTHER_KINETICS
from tests.support.units import rmse, run, simulated


@pytest.mark.parametrize("kinetics", ["first order", "aged inlet"])
def test_the_outlet_is_within_0_02_on_kinetics_that_it_never_saw(kinetics):
    config = load_config("etbe", {**OTHER_KINETICS[kinetics], "simulation.seed": 31, "simulation.duration": "6 h"})
    samples, truths = simulated(config)
    assert rmse(run(config, samples)[240:], truths[240:], "ethanol_out") < 0.02


def test_only_the_lab_moves_the_wall_coefficient():
    fouled = {"simulation.parameters.wall": 0.019, "simulation.duration": "3 h", "estimates.wall": "wall"}
    config = load_config("etbe", fouled | {"exact": True, "diagnose": False})
    samples, _ = simulated(config)
    assert run(config, samples)[-1].values["wall"] == pytest.approx(0.019, abs=0.001)
    online = [sample for sample in samples if not config.signals[sample.signal].lab]
    assert run(config, online)[-1].values["wall"] == pytest.approx(0.023, abs=1e-9)


@pytest.mark.parametrize("signal", ["T_wall", "ethanol_in"])
def test_a_transmitter_that_dies_at_zero_does_not_reach_the_estimate(signal):
    fault = {"signal": signal, "kind": "fixed", "value": 0, "at": "50 min", "duration": "20 min"}
    config = load_config("etbe", {"simulation.faults": [fault], "simulation.duration": "1 h"})
    samples, truths = simulated(config)
    last = run(config, samples)[-1]
    assert last.reasons[0] == f"{signal} is out of range"
    assert last.values["ethanol_out"] == pytest.approx(truths[-1]["ethanol_out"], abs=0.2)
