import math

import pytest

from softsensor.config.load import load_config
from softsensor.errors import InputError
from softsensor.fitting.fit import fit
from softsensor.fitting.free import read_free
from softsensor.fitting.held_out import compare, split
from softsensor.fitting.predictions import read_stretches
from softsensor.replay.runs import find_runs
from softsensor.replay.workers import Workers
from tests.support.environment import shared
from tests.support.tank_runs import simulate, write_tank

HEAT = "reactor.reactions.0.heat"
OVERCONFIDENT = """
name = "mixer"
period = "1 min"
exact = true
parameters = { k = 6 }
signals = { feed = {}, probe = { measures = "c", noise = 0.02, max_step = 10 } }
estimates = { c = "c" }
simulation = { duration = "3 h", initial = { c = 0.5 }, inputs = { feed = { between = [2, 3], every = "30 min" } } }

[reactor]
kind = "equations"
time_unit = "1 h"
states = { c = { derivative = "k * (feed - c)", initial = 2, sd = 0.001, drift = 0.001 } }
"""


def stretches_of(config, folders):
    stretches, _, problems = read_stretches(config, find_runs(config, folders), Workers())
    assert not problems
    return stretches


def fit_to(name, folders, settings, names, **options):
    config = load_config(name, settings)
    return fit(config, stretches_of(config, folders), read_free(config, names), Workers(), **options)


def values(result):
    return [one.value for one in result.solution.values]


def lab_coverage(result, signals):
    rows = [one for one in compare(result.validation.before, result.validation.after) if one.signal in signals]
    before, after = ([getattr(one, when) for one in rows] for when in ("before", "after"))
    return [sum(one.inside for one in side) / sum(one.banded for one in side) for side in (before, after)]


@pytest.mark.parametrize("method", ["prediction-error", "likelihood"])
def test_it_finds_the_plants_values_within_their_standard_errors(tank, tank_runs, short_runs, method):
    runs, wrong = [tank_runs[0], short_runs[1]], {"parameters.k": 0.5, HEAT: "-25 kJ/mol"}
    result = fit_to(tank, runs, wrong, ["k", HEAT], method=method)
    for one, true in zip(result.solution.values, [0.2, -40], strict=True):
        assert abs(one.value - true) < 3 * one.standard_error < 0.03 * abs(true)
    assert result.validation.better
    assert not result.solution.undetermined


def test_standard_errors_match_the_scatter_between_runs(tank, short_runs):
    found = [fit_to(tank, [run], {"parameters.k": 0.205}, ["k"], hold_out=0).solution.values[0] for run in short_runs]
    z = [(one.value - 0.2) / one.standard_error for one in found]
    assert 0.4 < math.hypot(*z) / math.sqrt(len(z)) < 1.66  # 99 % of χ² with 8 degrees of freedom


def test_outliers_and_a_wrong_first_guess_do_not_bend_the_fit(tank, tmp_path):
    faults = [{"signal": "T_out", "kind": "offset", "at": f"{minute} min", "value": 8} for minute in range(7, 240, 17)]
    faults += [{"signal": "A_lab", "kind": "scale", "at": f"{minute} min", "value": 10} for minute in (70, 100, 150)]
    folder = simulate(tank, tmp_path, 5, {"simulation.faults": faults})
    settings = {"parameters.k": 0.3, "reactor.species.A": {"initial": 6, "sd": 0.01}, "signals.T_out.max_step": 100}
    assert values(fit_to(tank, [folder], settings, ["k"])) == pytest.approx([0.2], rel=0.02)


def test_heat_of_reaction_and_heat_capacity_of_an_adiabatic_tank_cannot_be_told_apart(tank, short_runs):
    settings = {"parameters.k": 0.3, HEAT: "-30 kJ/mol"}
    result = fit_to(tank, short_runs[:2], settings, [HEAT, "k", "rho_cp"], hold_out=0)
    heat, k, rho_cp = result.solution.values
    assert result.solution.undetermined == [[HEAT, "rho_cp"]]
    assert heat.standard_error == rho_cp.standard_error == math.inf
    assert [k.value, heat.value / rho_cp.value] == pytest.approx([0.2, -10], rel=0.02)


def test_a_value_without_effect_is_named_and_left_alone(tank, short_runs):
    result = fit_to(tank, short_runs[:2], {"parameters.k": 0.22}, ["k", "reactor.species.B"], hold_out=0)
    assert result.solution.undetermined == [["reactor.species.B"]]
    assert values(result)[1] == 0.5


@pytest.mark.parametrize("factor", [0.05, 10])
def test_noise_levels_are_found_from_either_side_and_calibrate_the_band(tank, tank_runs, factor):
    """Far too low a level makes the screen and the gate reject good readings at first."""
    settings = {"signals.T_out.noise": 0.05 * factor, "signals.A_lab.noise": 0.01 * factor}
    result = fit_to(tank, tank_runs, settings, list(settings), hold_out=0.5)
    assert result.method == "likelihood"
    for one, true in zip(result.solution.values, [0.05, 0.01], strict=True):
        assert abs(one.value - true) < 3 * one.standard_error < 0.5 * true
    before, after = lab_coverage(result, ["A_lab"])
    assert 0.9 <= after <= 0.99
    assert not 0.9 <= before <= 0.99


def test_a_bound_holds(tank, short_runs):
    result = fit_to(tank, short_runs[:2], {"parameters.k": 0.4, "parameters.k.min": "15 1/h"}, ["k"], hold_out=0)
    assert values(result) == [pytest.approx(0.25)]
    assert result.solution.values[0].on_bound


def test_values_that_do_not_carry_over_to_the_held_out_run_are_no_better(tank, short_runs, tmp_path):
    other_catalyst = simulate(tank, tmp_path, 9, {"parameters.k": 0.3, "simulation.duration": "90 min"})
    result = fit_to(tank, [other_catalyst, short_runs[0]], {}, ["k"])
    assert values(result) == pytest.approx([0.3], rel=0.02)
    assert not result.validation.better


def test_the_fit_sees_nothing_of_the_held_out_end_of_a_run(tank, tank_runs):
    [whole] = stretches_of(load_config(tank), tank_runs[:1])
    [fitted], [held] = split([whole], 0.25)
    assert fitted.samples["received"].max() == held.since == whole.samples["received"].min() + 3 * 3600


@pytest.mark.parametrize(("hours", "offset", "used"), [(3, 0, True), (3, 0.3, False), (8, 0, True)])
def test_a_start_up_is_used_only_if_a_first_guess_explains_it(tmp_path, hours, offset, used):
    config = write_tank(tmp_path, OVERCONFIDENT)
    fault = {"signal": "probe", "kind": "offset", "at": "5 min", "duration": "10 min", "value": offset}
    folder = simulate(config, tmp_path / "run", 1, {"simulation.faults": [fault], "simulation.duration": f"{hours} h"})
    solution = fit_to(config, [folder], {"parameters.k": 10}, ["k"], hold_out=0).solution
    assert (len(solution.predictions) == 60 * hours) == used
    assert abs(solution.values[0].value - 6) < 3 * solution.values[0].standard_error < 1


def test_logs_without_measurements_are_refused(tank, tmp_path):
    silent = [{"signal": name, "kind": "bad", "at": 0, "duration": "1 h"} for name in ("T_out", "A_lab")]
    folder = simulate(tank, tmp_path, 1, {"simulation.duration": "30 min", "simulation.faults": silent})
    with pytest.raises(InputError, match="0 usable measurements"):
        fit_to(tank, [folder], {}, ["k"])


def test_the_likelihood_needs_a_covariance(tank, short_runs):
    with pytest.raises(InputError, match="Use --method prediction-error"):
        fit_to(tank, short_runs[:1], {"observer": "asymptotic"}, [HEAT], method="likelihood")


@pytest.mark.parametrize("observer", ["rate-filter", "asymptotic"])
def test_the_bands_of_kinetics_free_observers_cover_held_out_lab_results(tank, tank_runs, observer):
    result = fit_to(tank, tank_runs, {"observer": observer, HEAT: "-30 kJ/mol"}, [HEAT], hold_out=0.75)
    assert values(result) == pytest.approx([-40], rel=0.03)
    assert 0.9 <= lab_coverage(result, ["A_lab"])[1] <= 0.99


def test_the_packed_beds_kinetics():
    result = fit_to(
        "packed-bed", [shared("cases", "packed-bed")], {"parameters.k": 26, "parameters.sigma": 2.4}, ["k", "sigma"]
    )
    assert values(result) == pytest.approx([20, 3], rel=0.03)
