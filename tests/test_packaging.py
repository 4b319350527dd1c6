"""The product as a user installs it: outside the checkout, from a wheel or from a git URL."""

import os
import shutil
import subprocess
import sys
import tomllib
import zipfile

import pytest

from tests.support.environment import ROOT, require


def call(*command, **options):
    done = subprocess.run([*map(str, command)], capture_output=True, text=True, check=False, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.fixture(scope="module")
def wheel(tmp_path_factory):
    folder = tmp_path_factory.mktemp("wheel")
    call(sys.executable, "-m", "hatchling", "build", "--target", "wheel", "--directory", folder, cwd=ROOT)
    return next(folder.glob("*.whl"))


@pytest.fixture
def git_url():
    require(shutil.which("git") and (ROOT / ".git").exists(), "git and a clone")
    return f"git+{ROOT.as_uri()}"


def test_the_wheel_has_every_page_script_and_example(wheel):
    files = [path for path in ROOT.glob("softsensor/**/[!.]*") if path.is_file() and path.suffix != ".pyc"]
    with zipfile.ZipFile(wheel) as packed:
        missing = {path.relative_to(ROOT).as_posix() for path in files} - set(packed.namelist())
    assert (ROOT / "softsensor/py.typed" in files, missing) == (True, set())


@pytest.mark.parametrize("library", ["asyncua", "paho-mqtt"])
def test_a_library_whose_private_parts_are_used_is_pinned_to_the_tested_version(library):
    [locked] = [line for line in (ROOT / "requirements.lock").read_text().split() if line.startswith(f"{library}==")]
    assert locked in tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]


@pytest.mark.parametrize("source", ["wheel", "git_url"])
def test_an_installed_copy_runs_the_demo(tmp_path, request, source):
    site, alone = tmp_path / "site", ["--no-deps", "--no-build-isolation", "--no-compile", "--no-index"]
    call(sys.executable, "-m", "pip", "install", *alone, "--target", site, request.getfixturevalue(source))
    outside = {"cwd": tmp_path, "env": {**os.environ, "PYTHONPATH": str(site)}}
    assert str(site) in call(sys.executable, "-c", "import softsensor; print(softsensor.__file__)", **outside)
    assert "ethanol_out" in call(next((site / "bin").glob("softsensor*")), "demo", "--seconds", "2", **outside)
