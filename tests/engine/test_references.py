"""Results that are only scored."""

import pytest

from softsensor.engine.engine import Engine
from softsensor.errors import ConfigError
from softsensor.replay.scores import Tally, score
from tests.support.plants import HOT_TANK
from tests.support.units import T0, at, run, steady, unit


def assays(value=2.0, late=200):
    return [at(300 * k + 7 * (k % 3), "assay", value + k / 1000, late) for k in range(1, 13)]


def published(estimates):
    return [estimate._replace(lab=()) for estimate in estimates]


def checks(estimates):
    return [check for estimate in estimates for check in estimate.lab]


def test_a_reference_is_scored_against_what_was_published_and_changes_nothing():
    config = unit(signals__assay__score_only=True)
    estimates, tally = run(config, steady(140) + assays(9.0)), Tally(config)
    assert published(estimates) == run(config, steady(140))
    for check in checks(estimates):
        then = next(one for one in estimates if one.time >= check.sampled_at)
        assert (check.verdict, check.predicted) == ("scored", pytest.approx(then.values["c"]))
    for estimate in estimates:
        tally.add(estimate)
    tally.finish()
    [one] = score(tally)
    assert (one.results, one.bias, one.coverage) == (12, pytest.approx(-7, abs=0.1), 0)


def test_a_thinned_lab_gives_what_a_rarer_one_would():
    estimates = run(unit(signals__assay__thin="20 min", signals__assay__every="5 min"), steady(140) + assays())
    assert published(estimates) == published(run(unit(), steady(140) + assays()[::4]))
    assert [check.verdict for check in checks(estimates)] == ["used", "scored", "scored", "scored"] * 3


def test_a_correction_goes_where_its_result_went():
    corrections = [one._replace(value=2.01, received_at=T0 + 3900) for one in assays()[:2]]
    estimates = run(unit(signals__assay__thin="20 min"), steady(140) + assays() + corrections)
    assert [(check.value, check.verdict) for check in checks(estimates)[-2:]] == [(2.01, "used"), (2.01, "scored")]


def test_a_checkpoint_keeps_what_is_yet_to_be_scored():
    config, samples = unit(signals__assay__thin="20 min"), sorted(steady(140) + assays(), key=lambda s: s.received_at)
    engine = Engine(config)
    before = list(engine.feed(samples[:70]))
    assert before + list(Engine.restore(config, engine.checkpoint()).run(samples[70:])) == run(config, samples)


def test_a_reference_cannot_make_a_design_possible():
    signals = {"flow": {"unit": "L/s"}, "T": HOT_TANK["signals"]["T"] | {"score_only": True}}
    with pytest.raises(ConfigError, match="nothing is measured"):
        Engine(unit(HOT_TANK, observer="rate-filter", signals=signals))
