import math

import pytest

from softsensor.config.load import load_config, parse_config
from softsensor.errors import InputError
from softsensor.fitting.coordinates import settings_for
from softsensor.fitting.free import read_free
from softsensor.models.build import build_model


@pytest.mark.parametrize(
    ("option", "key", "unit", "numbers"),
    [
        ("wall", "parameters.wall", "kJ/L/K/s", (0.023, 0.01, 0.03)),
        ("parameters.wall=0.02..1", "parameters.wall", "kJ/L/K/s", (0.023, 0.02, 0.03)),
        ("heat_of_reaction=..-30", "parameters.heat_of_reaction", "kJ/mol", (-40, -math.inf, -30)),
        ("parameters.wall.drift", "parameters.wall.drift", "%", (3, 0.003, math.inf)),
        ("reactor.dispersion", "reactor.dispersion", "m^2/s", (0.0014, -math.inf, math.inf)),
        ("signals.T_z1.relative_noise", "signals.T_z1.relative_noise", "", (0, 0, 1)),
        ("observers.rate-filter.smoothness", "observers.rate-filter.smoothness", "", (0.5, 0.1, 10)),
    ],
)
def test_a_name_gives_its_key_unit_start_and_bounds(option, key, unit, numbers):
    [free] = read_free(load_config("etbe"), [option])
    assert (free.key, free.unit) == (key, unit)
    assert (free.start, free.lower, free.upper) == pytest.approx(numbers)
    assert free.value(free.coordinate(free.start)) == pytest.approx(free.start)


def test_values_left_at_their_defaults_start_where_the_model_has_them(tank):
    config = load_config(tank)
    free = read_free(config, ["reactor.species.B.drift", "reactor.species.B.sd", "reactor.energy.sd"])
    same = parse_config(config.document, settings=settings_for(config, free, [one.start for one in free]))
    before, after = build_model(config), build_model(same)
    for array in ("initial", "sd", "drift"):
        assert getattr(after, array) == pytest.approx(getattr(before, array))


@pytest.mark.parametrize(
    ("option", "message"),
    [
        ("wal", "Did you mean 'wall'"),
        ("signals.T_z1.nois", "Did you mean 'noise'"),
        ("reactor.reactions.0.heat", "Use --free heat_of_reaction"),
        ("reactor.reactions.3.heat", "there is no reactor.reactions.3"),
        ("reactor.cells", "a count"),
        ("observers.rate-filter", "such as observers.rate-filter.drift"),
        ("parameters.density.drift", "--set parameters.density.drift=VALUE"),
        ("observers.exponential.poles", "--set observers.exponential.poles=VALUE"),
        ("signals.T_z1.max", "cannot be fitted"),
        ("simulation.seed", "cannot be fitted"),
        ("wall=0.025..0.03", "starts at 0.023"),
        ("wall=0.02", "like wall=10..40"),
        ("density", "given twice"),
    ],
)
def test_what_cannot_be_freed_is_refused_with_the_fix(option, message):
    with pytest.raises(InputError, match=message):
        read_free(load_config("etbe"), ["density", option])
