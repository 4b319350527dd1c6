import pytest

from softsensor.cli.fit_summary import _verdicts
from softsensor.fitting.fit import Validation
from softsensor.fitting.held_out import Accuracy, Comparison
from tests.support.units import unit


@pytest.mark.parametrize(
    ("rmse", "words"), [(0.5, "values are better."), (0.94, "slightly better"), (1.01, "RMSEs have grown")]
)
def test_a_gain_by_the_fits_own_measure_is_called_better_only_if_the_rmses_show_it(rmse, words):
    comparisons = [Comparison("probe", 100, Accuracy(1.0, 0, 0), Accuracy(one, 0, 0)) for one in (rmse, rmse, 1.0)]
    assert words in next(_verdicts(unit(), Validation(None, None, better=True), comparisons))
