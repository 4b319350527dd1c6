import pytest

from softsensor.config.load import load_config
from tests.support.environment import invoke, softsensor


def test_it_reports_and_writes_though_one_run_cannot_be_read(tank, short_runs, tmp_path):
    (tmp_path / "broken").mkdir()
    (tmp_path / "broken" / "log.csv").write_bytes(b"\x1f\x8b damaged")
    free = ["--free", "k", "--free", "rho_cp", "--free", "reactor.reactions.0.heat", "--set", "parameters.k=0.3"]
    done = softsensor("fit", tank, "broken", *short_runs[:3], *free, "--out", "tuned.toml", cwd=tmp_path)
    assert done.returncode == 2
    for words in ("round 2: k = ", "log.csv: is damaged", "1 of 4 runs could not be read"):
        assert words in done.stderr
    for words in ("cannot tell rho_cp and reactor.reactions.0.heat apart", "Held out: run2", "values are better"):
        assert words in done.stdout
    number, unit = load_config(tmp_path / "tuned.toml").parameters["k"].value.split()
    assert (float(number), unit) == (pytest.approx(0.2, rel=0.02), "1/min")


def test_it_says_when_there_was_nothing_to_gain(tank, tank_runs, tmp_path):
    logs = [tank_runs[0] / "log.csv", tank_runs[0] / "lab.csv"]
    printed = invoke("fit", tank, *logs, "--free", "k", "--out", tmp_path / "tuned.toml")
    for words in ("Held out: log after 2026-01-15T09:00:00Z", "no better", "of 12 lab results"):
        assert words in printed
