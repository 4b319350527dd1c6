"""The product as a user installs it: outside the checkout, from a wheel or from a git URL."""

import os
import shutil
import subprocess
import sys

import pytest

from tests.support.environment import ROOT, require


def call(*command, **options):
    done = subprocess.run([*map(str, command)], capture_output=True, text=True, check=False, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def from_wheel(folder):
    call(sys.executable, "-m", "pip", "wheel", "--no-deps", "--no-build-isolation", "--wheel-dir", folder, ROOT)
    return next(folder.glob("*.whl"))


def from_git(folder):
    require(shutil.which("git") and (ROOT / ".git").exists(), "git and a clone")
    return f"git+{ROOT.as_uri()}"


@pytest.mark.parametrize("source", [from_wheel, from_git])
def test_an_installed_copy_replays_and_runs_the_demo(tmp_path, source):
    site = tmp_path / "site"
    call(
        sys.executable, "-m", "pip", "install", "--no-deps", "--no-build-isolation", "--target", site, source(tmp_path)
    )
    outside = {"cwd": tmp_path, "env": {**os.environ, "PYTHONPATH": str(site)}}
    assert str(site) in call(sys.executable, "-c", "import softsensor; print(softsensor.__file__)", **outside)

    assert (site / "softsensor" / "py.typed").is_file()

    command, logs = next((site / "bin").glob("softsensor*")), ROOT / "replay_data" / "etbe"
    scores = call(command, "replay", "etbe", logs / "log.csv", logs / "lab.csv", "--out", "out.csv", **outside)
    assert "ethanol_hplc" in scores
    assert "ethanol_out" in call(command, "demo", "--seconds", "3", **outside)
