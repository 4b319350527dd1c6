import pytest

from softsensor.config.load import example_names, find_config, load_config, parse_config
from softsensor.errors import InputError
from softsensor.fitting.coordinates import settings_for
from softsensor.fitting.free import first_guesses, read_free
from softsensor.fitting.tuned import TunedFile
from tests.support.tank_runs import TANK, write_tank


def written(config, target, values):
    TunedFile(config, target, []).write(settings_for(config, read_free(config, list(values)), values.values()))
    return target


def test_only_the_changed_values_differ(tank, tmp_path):
    config = load_config(tank, {"parameters.rho_cp": 4.2})
    values = {"k": 0.25, "reactor.reactions.0.heat": -41.5, "reactor.species.B.drift": 0.02}
    expected = TANK.replace("0.2 1/min", "0.25 1/min").replace("-40 kJ", "-41.5 kJ").replace('"4 kJ', '"4.2 kJ')
    expected = expected.replace("B = 0.5 #", "B = {initial = 0.5, drift = 0.02} #")
    text = written(config, tmp_path / "tuned.toml", values).read_text()
    assert text == expected


@pytest.mark.parametrize("name", example_names())
def test_each_example_keeps_its_comments_and_loads_as_fitted(name, tmp_path):
    config = load_config(name, {"http.listen": "127.0.0.1:9000", "coast": "5 min"})
    noises = [f"signals.{key}.relative_noise" for key, signal in config.signals.items() if signal.measures]
    fixed = [name for name, one in config.parameters.items() if not one.signal]
    free = [*read_free(config, [*fixed, *noises, "observers.rate-filter.drift"]), *first_guesses(config)]
    settings = settings_for(config, free, [one.start * 1.01 + 1e-9 for one in free])
    TunedFile(config, tmp_path / "tuned.toml", []).write(settings)
    assert load_config(tmp_path / "tuned.toml").document == parse_config(config.document, name, settings).document
    assert (tmp_path / "tuned.toml").read_text("utf-8").count("#") == find_config(name).read_text("utf-8").count("#")


def test_the_chosen_observer_and_relative_paths_hold_in_the_new_place(tmp_path):
    config = load_config(write_tank(tmp_path, f'state_dir = "state"\n{TANK}'), observer="asymptotic")
    (tmp_path / "elsewhere").mkdir()
    tuned = load_config(written(config, tmp_path / "elsewhere" / "tuned.toml", {"k": 0.25}))
    assert (tuned.observer, tuned.state_dir.resolve()) == ("asymptotic", (tmp_path / "state").resolve())


def test_windows_line_ends_are_kept(tmp_path):
    (tmp_path / "tank.toml").write_text(TANK, newline="\r\n")
    content = written(load_config(tmp_path / "tank.toml"), tmp_path / "tuned.toml", {"k": 0.25}).read_bytes()
    assert content.count(b"\r\n") == TANK.count("\n")


def test_neither_a_log_nor_the_config_is_overwritten(tank, tank_runs):
    logs = [tank_runs[0] / "log.csv"]
    for target, message in [
        (logs[0], "one of the inputs"),
        (tank, "one of the inputs"),
        (tank_runs[1] / "log.csv", "ends in .toml"),
    ]:
        with pytest.raises(InputError, match=message):
            TunedFile(load_config(tank), target, logs)
