"""The reference cases, scored by their own script through the installed command."""

import csv
import os
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

from softsensor.config.load import load_config
from softsensor.replay.run import replay_run
from softsensor.samples import Quality
from tests.benchmarks.learned_plants import learned
from tests.support.environment import shared, softsensor

CLEAN = ["etbe", "cascade", "packed-bed", "series-cstr", "polymer", "jacketed-cstr"]


@pytest.mark.parametrize("case", [*CLEAN, "etbe-faults", "yeast"])
def test_the_case_meets_its_limits(case):
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    command = [sys.executable, shared("cases", "check.py"), case]
    done = subprocess.run(command, capture_output=True, text=True, check=False, env={**os.environ, "PATH": path})
    assert done.returncode == 0, done.stdout + done.stderr


@pytest.mark.parametrize("case", CLEAN)
def test_a_clean_case_is_good_once_it_has_settled(case):
    qualities = []
    replay_run(
        load_config(case), sorted(shared("cases", case).glob("l*.csv")), watch=lambda e: qualities.append(e.quality)
    )
    settled = qualities[qualities.index(Quality.GOOD) :]
    assert len(settled) > len(qualities) / 2
    assert settled.count(Quality.GOOD) >= 0.98 * len(settled)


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
    done = softsensor("replay", "etbe", shared("exports", "ambiguous-dates.csv"), "--out", tmp_path / "out.csv")
    assert (done.returncode, "logs.date_order" in done.stderr, list(tmp_path.iterdir())) == (2, True, [])


@pytest.mark.parametrize("plant", ["debutanizer", "sru", "tennessee", "tower", "kamyr"])  # the turbine takes too long
def test_a_plant_without_a_model_is_learned_within_its_limits(plant):
    limits = {"inside": [0.9, 0.985], "good": 0.7} | tomllib.loads(shared("learned", "limits.toml").read_text())[plant]
    rmse, inside, good = learned(plant)
    assert rmse <= limits["rmse"]
    assert limits["inside"][0] <= inside <= limits["inside"][1]
    assert good >= limits["good"]


def test_the_recorded_bed_and_tank_meet_their_limits():
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    command = [sys.executable, shared("anhydride", "check.py")]
    done = subprocess.run(command, capture_output=True, text=True, check=False, env={**os.environ, "PATH": path})
    assert done.returncode == 0, done.stdout + done.stderr
