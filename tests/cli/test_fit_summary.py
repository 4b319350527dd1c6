import pytest

from softsensor.cli.fit_summary import _verdicts
from softsensor.fitting.fit import Validation
from softsensor.fitting.held_out import Accuracy, Comparison
from tests.support.units import unit


@pytest.mark.parametrize(
    ("rmse", "words"), [(0.5, "values are better."), (0.99, "but no RMSE falls by 5%."), (1.01, "RMSEs have grown")]
)
def test_a_gain_by_the_fits_own_measure_is_called_better_only_if_an_rmse_shows_it(rmse, words):
    comparison = Comparison("probe", 100, Accuracy(1.0, 0, 0), Accuracy(rmse, 0, 0))
    assert words in next(_verdicts(unit(), Validation(None, None, better=True), [comparison]))
