"""The balances in a user's own equations, which are known here by inspection."""

import numpy as np
import pytest

from softsensor.models.build import build_model
from softsensor.models.invariants import open_directions
from tests.support.units import at, run, unit


def equations(**derivatives):
    states = {name: {"derivative": f, "initial": 1, "sd": 0.01, "min": 0} for name, f in derivatives.items()}
    return {
        "name": "own",
        "reactor": {"kind": "equations", "states": states},
        "parameters": {"k": 1e-4, "j": 3e-4},
        "signals": {
            "F": {"initial": 0, "stale_after": "never"},
            "assay": {"measures": "B", "noise": 0.01, "lab": True},
        },
        "estimates": {"B": "B"},
    }


@pytest.mark.parametrize(
    ("derivatives", "balances"),
    [
        ({"A": "-k*A", "B": "k*A - j*B", "C": "j*B"}, [[1, 1, 1]]),
        ({"A": "F*(4 - A) - 2*k*A^2", "B": "k*A^2 - F*B"}, [[1, 2]]),
        (
            {"A": "F/V*(4 - A) - k*A*C", "B": "k*A*C - F/V*B", "C": "-k*A*C - F/V*C", "V": "F"},
            [[1, 1, 0, 0], [0, 1, 1, 0]],
        ),
        ({"A": "-k*A", "B": "j*A"}, []),
        ({"A": "F - A", "B": "k*A*B"}, []),
    ],
    ids=["series", "continuous", "fed-batch", "unknown yield", "none"],
)
def test_only_what_keeps_the_balances_is_open(derivatives, balances):
    model = build_model(unit(equations(**derivatives)))
    K = open_directions(model, model.initial, np.array([1e-3]))
    assert np.linalg.matrix_rank(K) == model.n - len(balances)
    assert np.abs(np.reshape(balances, (-1, model.n)) @ K).max(initial=0) < 1e-9


@pytest.mark.parametrize(("result", "verdict"), [(3.0, "outlier"), (1.8, "used")])
def test_results_beyond_the_charge_do_not_overrule_the_equations(result, verdict):
    config = unit(equations(A="-k*A - F*A", B="k*A - F*B"), diagnose=False)
    estimates = run(config, [at(0, "F", 0), at(600, "assay", result), at(1200, "assay", result), at(1500, "F", 0)])
    assert [check.verdict for estimate in estimates for check in estimate.lab] == ["outlier", verdict]
