"""Follows docs/start/tutorial.md: runs its commands, makes its edits, and holds it to its figures."""

import re
import shutil
import subprocess
import tomllib

import polars as pl
import pytest

from tests.support.broker import Broker, Subscriber
from tests.support.environment import COMMAND, ROOT, invoke, wait_until
from tests.support.manual import commands_in

TUTORIAL = (ROOT / "docs/start/tutorial.md").read_text(encoding="utf-8")


def scores(output):
    """The RMSE of the estimate, and of holding the last lab value."""
    row = re.search(r"^HPLC_A +mol/L.*", output, re.MULTILINE)[0].split()
    return float(row[4]), round(float(row[7]), 2)


def test_the_tutorial_leads_from_two_files_to_a_live_estimate(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("log.csv", "lab.csv"):
        shutil.copy(ROOT / "replay_data" / "tutorial" / name, tmp_path)
    with Broker() as broker, Subscriber(broker, "softsensor/r101/estimate") as subscriber:
        commands = commands_in(TUTORIAL.replace("mqtt://127.0.0.1:1883", broker.url))
        inspect, init, check, replay, fit, replay_tuned, run, play, explain = commands

        assert "TI-102" in invoke(*inspect)
        invoke(*init)
        config = (tmp_path / "r101.toml").read_text(encoding="utf-8")
        for old, new in re.findall(r"^\| `(.*?)` \| `(.*?)` \|", TUTORIAL, re.MULTILINE):
            assert old in config
            config = config.replace(old, new)
        (tmp_path / "r101.toml").write_text(config, encoding="utf-8")
        checked = invoke(*check)
        assert "Error budget" in checked
        assert "r101 can run" in checked
        assert scores(first := invoke(*replay)) == pytest.approx((0.045, 0.15), abs=0.002)
        assert "Diagnosis" not in first
        quality = pl.read_csv(tmp_path / "estimates.csv")["quality"]
        assert quality[180:].unique().to_list() == ["good"]

        assert "the fitted values are better" in invoke(*fit)
        wall = tomllib.loads((tmp_path / "tuned.toml").read_text(encoding="utf-8"))["reactor"]["energy"]["wall"]
        assert float(wall.removesuffix("kW/K")) == pytest.approx(3.9, abs=0.05)
        assert scores(invoke(*replay_tuned)) == pytest.approx((0.025, 0.15), abs=0.002)

        with subprocess.Popen([*COMMAND, *run, "--set", "http.listen=127.0.0.1:0"]) as daemon:
            try:
                wait_until(lambda: (tmp_path / "rehearsal" / "journal.sqlite").exists(), "the daemon")
                invoke(*play, "--speed", "inf")
                wait_until(lambda: len(subscriber.json()) >= 2880, "a day of estimates")
            finally:
                daemon.terminate()
        live = [estimate["values"]["A"] for estimate in subscriber.json()]
    invoke(*explain)
    from_logs = (tmp_path / "tuned.toml").read_text(encoding="utf-8")
    invoke(*[argument.replace("log.csv", "rehearsal") for argument in fit if argument != "lab.csv"])
    assert (tmp_path / "tuned.toml").read_text(encoding="utf-8") == from_logs
    assert pl.read_csv(tmp_path / "published.csv")["A"].to_list() == live
    assert pl.read_csv(tmp_path / "estimates.csv")["A"].to_list()[:2880] == pytest.approx(live)
