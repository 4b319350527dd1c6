"""What a replayed journal says about estimates that differ from the published ones."""

import math

from softsensor.replay.comparison import Comparison
from softsensor.samples import Estimate, Quality


def estimate(c, sd=0.1, quality=Quality.GOOD, time=1_800_000_000.0):
    return Estimate(time, {"c": c, "none": math.nan}, {"c": sd}, quality, (), ())


def notes(*pairs):
    comparison = Comparison()
    for again, published in pairs:
        comparison.add(again, published, {"c": "mol/L"})
    return comparison.notes()


def test_rounding_is_no_difference():
    pairs = (estimate(2 + 4e-14, 0.1 + 1e-15), estimate(2)), (estimate(4e-14), estimate(0))
    assert notes(*pairs) == ["2 estimates were computed again, and equal those that were published."]


def test_the_largest_difference_is_given_with_its_size():
    [note] = notes((estimate(2.01), estimate(2)), (estimate(2.3, quality=Quality.UNCERTAIN), estimate(2)))
    assert note.startswith("2 estimates differ")
    assert "c at 2027-01-15T08:00:00Z, by 0.3 mol/L, or 3 times the published sd. 1 have another quality" in note


def test_another_band_alone_is_a_difference():
    [note] = notes((estimate(2, 0.2), estimate(2)))
    assert "the sd of c at 2027-01-15T08:00:00Z, by 0.1 mol/L" in note


def test_a_value_that_is_missing_in_one_is_a_difference():
    [note] = notes((estimate(math.nan), estimate(2)))
    assert "which only one of them has" in note
