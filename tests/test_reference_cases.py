"""The reference cases, scored by their own scripts. The commands that those give are run in this process."""

import csv
import runpy
import subprocess
import sys
import tomllib
from functools import cache
from pathlib import Path

import pytest
from typer.testing import CliRunner

from softsensor.cli.app import app
from softsensor.config.load import load_config
from softsensor.errors import InputError
from softsensor.replay.run import replay_run
from tests.benchmarks.learned_plants import learned
from tests.support.environment import shared

CLEAN = ["etbe", "cascade", "packed-bed", "series-cstr", "polymer", "jacketed-cstr"]


@pytest.fixture(scope="module")
def written(tmp_path_factory):
    """What a command writes to `--out`. Several limits may rest on one."""

    @cache
    def run(*words):
        out = tmp_path_factory.mktemp("replay") / "out.csv"
        assert CliRunner().invoke(app, [*words, "--out", str(out)], catch_exceptions=False).exit_code == 0
        return out.read_bytes()

    return run


@pytest.fixture
def check(written, monkeypatch):
    """Runs a folder's check.py, and gives its exit code and the estimates of each command."""
    elsewhere = subprocess.run

    def run(folder, *arguments):
        outputs = []

        def in_process(command, **options):
            if command[0] != "softsensor":
                return elsewhere(command, **options)
            outputs.append(written(*map(str, command[1:-2])))
            Path(command[-1]).write_bytes(outputs[-1])
            return subprocess.CompletedProcess(command, 0)

        monkeypatch.setattr(subprocess, "run", in_process)
        monkeypatch.setattr(sys, "argv", ["check.py", *arguments])
        with pytest.raises(SystemExit) as ended:
            runpy.run_path(str(shared(folder, "check.py")), run_name="__main__")
        return ended.value.code, outputs

    return run


@pytest.mark.parametrize("case", [*CLEAN, "etbe-faults", "yeast"])
def test_the_case_meets_its_limits_and_a_clean_one_is_good_once_it_has_settled(check, case):
    code, [by_its_own_observer, *_] = check("cases", case)
    assert code == 0
    if case in CLEAN:
        qualities = [row["quality"] for row in csv.DictReader(by_its_own_observer.decode("utf-8-sig").splitlines())]
        settled = qualities[qualities.index("good") :]
        assert len(settled) > len(qualities) / 2
        assert settled.count("good") >= 0.98 * len(settled)


def test_the_recorded_bed_and_tank_meet_their_limits(check):
    code, outputs = check("anhydride")
    assert outputs
    assert not code


def test_every_export_gives_the_estimates_of_the_clean_one(tmp_path):
    def estimates(path):
        replay_run(load_config("etbe"), [path], tmp_path / "out.csv")
        with (tmp_path / "out.csv").open(encoding="utf-8") as file:
            return list(csv.reader(file))

    clean = estimates(shared("exports", "clean.csv"))
    assert len(clean) == 61
    for path in shared("exports").iterdir():
        assert path.name == "ambiguous-dates.csv" or estimates(path) == clean, path.name


def test_ambiguous_dates_are_refused_with_the_setting_that_settles_them(tmp_path):
    with pytest.raises(InputError, match=r"logs\.date_order"):
        replay_run(load_config("etbe"), [shared("exports", "ambiguous-dates.csv")], tmp_path / "out.csv")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("plant", ["debutanizer", "sru", "tennessee", "tower", "kamyr"])  # the turbine takes too long
def test_a_plant_without_a_model_is_learned_within_its_limits(plant):
    limits = {"inside": [0.9, 0.985], "good": 0.7} | tomllib.loads(shared("learned", "limits.toml").read_text())[plant]
    rmse, inside, good = learned(plant)
    assert rmse <= limits["rmse"]
    assert limits["inside"][0] <= inside <= limits["inside"][1]
    assert good >= limits["good"]
