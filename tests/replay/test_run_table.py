"""Each run's own numbers, from a table."""

from pathlib import Path

import numpy as np
import polars as pl
import pytest
import tomlkit
import xlsxwriter

from softsensor.errors import InputError
from softsensor.fitting.fit import fit
from softsensor.fitting.free import read_free
from softsensor.fitting.predictions import read_stretches
from softsensor.replay.run_table import with_table
from softsensor.replay.runs import Run, find_runs
from softsensor.replay.workers import Workers
from softsensor.samples import iso_time
from tests.support.environment import invoke
from tests.support.units import T0, unit

DECAY = {
    "name": "decay",
    "reactor": {
        "kind": "stirred-tank",
        "mode": "batch",
        "volume": "1 L",
        "reactions": [{"equation": "A -> B", "rate": "k * A"}],
        "species": {"A": {"initial": "charge", "sd": 0.001, "drift": 0.001}},
    },
    "parameters": {"k": "2 1/h", "charge": {"value": "1 mol/L", "signal": "charge_tag"}},
    "signals": {
        "charge_tag": {"unit": "mol/L"},
        "assay": {"measures": "A", "unit": "mol/L", "noise": 0.05, "lab": True},
    },
    "estimates": {"A": "A"},
}
CHARGES = {"monday": 2.5, "tuesday": 0.5}


@pytest.fixture
def runs(tmp_path, monkeypatch):
    """Their rate constant is 1/h, and their logs have no charge."""
    monkeypatch.chdir(tmp_path)
    for name, charge in CHARGES.items():
        rows = [f"{iso_time(T0 + 300 * k)},{charge * np.exp(-k / 12):.5f}" for k in range(13)]
        Path(f"{name}.csv").write_text("\n".join(["time,assay", *rows, ""]))
    return find_runs(unit(DECAY), [Path(f"{name}.csv") for name in CHARGES], separate=True)


def numbered(runs, text):
    Path("runs.csv").write_text(text, "utf-8")
    return with_table(unit(DECAY), runs, Path("runs.csv"))


@pytest.mark.parametrize(
    "text",
    [
        "run,charge\nmonday,2.5\ntuesday,0.5\nwednesday,1\n",
        "\ufeffRun;charge [mmol/L]\nTuesday.csv;500,0\n\nMonday;2500\n",
        "Week 3,,\n,run,charge\n,monday,2.5\n,tuesday,0.5\n",
        "run\tcharge_tag\nmonday\t2.5 mol/L\ntuesday\t500 mmol/L",
    ],
)
def test_a_table_is_read_as_people_write_it(runs, text):
    assert [run.numbers["parameters.charge"] for run in numbered(runs, text)] == pytest.approx([2.5, 0.5])


def test_a_workbook_and_a_dotted_key(runs):
    with xlsxwriter.Workbook("runs.xlsx") as book:
        sheet = book.add_worksheet()
        for line, row in enumerate([["run", "reactor.volume", "charge"], ["monday", 3, 2.5], ["tuesday", None, 0.5]]):
            sheet.write_row(line, 0, row)
    monday, tuesday = with_table(unit(DECAY), runs, Path("runs.xlsx"))
    assert monday.numbers == {"reactor.volume": 3, "parameters.charge": 2.5}
    assert "has no 'reactor.volume'" in tuesday.notes[0]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("run,charge\nmundy,1\n", "no row for the run 'monday'.* Did you mean 'mundy'"),
        ("run,charj\nmonday,1\n", "line 1: column 2, 'charj', is not a parameter. Did you mean 'charge'"),
        ("run,charge\nmonday,1\nmonday,2\n", "line 3: 'monday' has a row in line 2"),
        ("run,charge\nmonday,lots\n", "line 2: parameters.charge: 'lots' is not a number"),
        ("run,charge\nmonday,1 kg\n", "line 2: parameters.charge: kg cannot be converted"),
        ("run,charge\nmonday,-1\n", "line 2: reactor.species.A: -1 is outside its bounds"),
        ("run,charge\nmonday,2,5\ntuesday,1\n", "line 2: has more cells"),
        ("run\tcharge\nmonday\t1,250\n", "may mark thousands"),
        ("run;charge;k\nmonday;1.250;0,5\n", "may mark thousands"),
        ("run,charge,charge\nmonday,1,2\n", "comes twice"),
        ("run,logs.timezone\nmonday,1\n", "same for all runs"),
        ("run,reactor.volum\nmonday,1\n", "line 2: reactor.volum: unknown key"),
        ("run,charge\n", "no table of runs"),
    ],
)
def test_a_wrong_table_is_named_with_its_line(runs, text, message):
    with pytest.raises(InputError, match=message):
        numbered([Run("monday", (Path("monday.csv"),))], text)


def test_a_fit_gives_each_run_its_own_numbers(runs):
    config = unit(DECAY)
    stretches, _, _ = read_stretches(config, numbered(runs, "run,charge\nmonday,2.5\ntuesday,0.5\n"), Workers())
    [k] = fit(config, stretches, read_free(config, ["k"]), Workers(), hold_out=0).solution.values
    assert k.value == pytest.approx(1, rel=0.01)


def test_the_command_replays_several_runs_with_several_observers_into_one_report(runs):
    Path("decay.toml").write_text(tomlkit.dumps(DECAY))
    numbered(runs, "run,charge,k\nmonday,2.5,1\ntuesday,0.5,1\n")
    options = ["--separate", "--runs=runs.csv", "--observer=ekf,rate-filter", "--out=out", "--report=r.html"]
    invoke("replay", "decay.toml", "monday.csv", "tuesday.csv", *options)
    for name, charge in CHARGES.items():
        assert pl.read_csv(f"out/{name}-ekf.csv")["A"][-1] == pytest.approx(charge / np.e, rel=1e-3)
    assert Path("r.html").read_text("utf-8").count('data-trend="A"') == 4
