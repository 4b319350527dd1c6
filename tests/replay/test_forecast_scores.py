import math

import pytest

from softsensor.replay.forecast_scores import ForecastTally, score_forecasts
from softsensor.replay.runs import Run
from softsensor.replay.scores import forecast_scores
from softsensor.samples import Estimate, Quality
from tests.support.daemon import tank
from tests.support.fleet import Rig
from tests.support.units import unit

NONE = (math.nan,) * 3


def scored(forecast, rows, *, starts=(), bad=()):
    """A row a minute: its values and its sd."""
    tally = ForecastTally(unit(period="1 min", forecasts={"f": forecast}))
    for minute, (values, sd) in enumerate(rows):
        quality = Quality.BAD if minute in bad else Quality.GOOD
        tally.add(Estimate(60.0 * minute, values, sd, quality, ()), started=minute in starts)
    tally.finish()
    [once], [twice] = score_forecasts([tally]), score_forecasts([tally, tally])
    assert repr(twice) == repr(once._replace(results=2 * once.results))
    return once


def until(*times, **options):
    rows = [(dict(zip(("f", "f_earliest", "f_latest"), one, strict=True)), {}) for one in times]
    return scored({"until": "c > 2", "within": "4 min"}, rows, **options)


@pytest.mark.parametrize(("options", "results"), [({}, 8), ({"starts": [5]}, 6), ({"bad": [5]}, 5)])
def test_a_value_meets_the_estimate_for_its_time_in_the_same_batch(options, results):
    rows = [({"c": minute, "f": minute + 2.5}, {"f": 1.0}) for minute in range(10)]
    assert scored({"of": "c", "ahead": "2 min"}, rows, **options)[2:] == (results, 0.5, 0.5, -2, 2, 1)


def test_a_time_meets_that_until_the_condition_held():
    score = until((3, 2, 4), (3, 2.5, 3.5), (1, 0.5, 2), (0, 0, 0), (0, 0, 0))
    assert (score.results, score.bias, score.hold_bias, score.coverage) == pytest.approx((3, 1 / 3, 2, 2 / 3))


def test_what_was_missed_or_never_came_counts_with_the_horizon_and_what_was_rightly_none_does_not():
    missed, unfounded = until(NONE, (0, 0, 0)), until((1, 1, 1), *[NONE] * 8)
    assert [(one.results, one.bias, one.coverage) for one in (missed, unfounded)] == [(1, 3, 0), (1, -3, 0)]


def test_a_time_that_is_overdue_when_the_run_ends_is_not_hidden():
    score = until(*[(1, 0.5, 1.5)] * 4)
    assert (score.results, score.bias, score.coverage) == (1, -2, 0)


@pytest.mark.parametrize(
    ("earlier", "now", "results"),
    [
        (None, {"until": "c > 2", "within": "1 min"}, 0),
        ({"of": "c", "ahead": "5 s"}, {"of": "c", "ahead": "20 s"}, 20),
        ({"of": "c", "ahead": "20 s", "high": 4}, {"of": "c", "ahead": "20 s"}, 60),
    ],
)
def test_in_a_journal_only_what_answered_the_same_question_is_scored(tmp_path, earlier, now, results):
    config = tank({"forecasts.f": now}, state_dir=tmp_path)
    with Rig(
        tank({"signals.probe.noise": 0.6} | ({"forecasts.f": earlier} if earlier else {}), state_dir=tmp_path)
    ) as rig:
        rig.run(range(1, 41))
        rig.reload(config)
        rig.run(range(41, 81))
    [score] = forecast_scores(Run("run", (tmp_path,)).replay(config, None).tally)
    assert score.results == results
