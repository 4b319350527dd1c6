"""What the tests need from outside the repository, and running the command as a user does."""

import asyncio
import compileall
import os
import socket
import subprocess
import sys
import time
import urllib.request
from pathlib import Path

import pytest
from typer.testing import CliRunner

ROOT = Path(__file__).parents[2]
COMMAND = [sys.executable, "-m", "softsensor"]
DIRECT = urllib.request.build_opener(urllib.request.ProxyHandler({}))
"""Opens loopback addresses without asking a proxy."""


def require(available, what):
    """Skip without `what`, except where the run was told that everything is installed."""
    if not available:
        (pytest.fail if os.environ.get("SOFTSENSOR_TESTS_STRICT") else pytest.skip)(f"needs {what}")
    return available


def shared(*parts):
    """A path in the reference data beside the checkout."""
    path = ROOT.parent.joinpath("shared", *parts)
    if not path.exists():
        pytest.skip("needs the reference data in ../shared")
    return path


def softsensor(*arguments, cwd=None, env=None):
    command = [*COMMAND, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, check=False, cwd=cwd, env=env)


def invoke(*arguments):
    """The output of a command in this process, which saves its start. An InputError is raised, not printed."""
    from softsensor.cli.app import app

    done = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
    assert done.exit_code == 0, done.output
    return done.stdout


def keep_bytecode():
    """As an installed copy has. Under PYTHONDONTWRITEBYTECODE each command would compile the product anew."""
    compileall.compile_dir(ROOT / "softsensor", quiet=2)


def cpu_seconds(*command):
    before = os.times()
    subprocess.run([*map(str, command)], check=True, capture_output=True)
    after = os.times()
    return after.children_user + after.children_system - before.children_user - before.children_system


def free_port():
    with socket.socket() as listener:
        listener.bind(("127.0.0.1", 0))
        return listener.getsockname()[1]


def wait_until(condition, what, timeout=60):
    """Poll until `condition()` gives something true, and return that."""
    pauses = _pauses(what, timeout)
    while not (result := condition()):
        time.sleep(next(pauses))
    return result


async def eventually(condition, what, timeout=60):
    """`wait_until` for tests that run an event loop."""
    pauses = _pauses(what, timeout)
    while not (result := condition()):
        await asyncio.sleep(next(pauses))
    return result


def _pauses(what, timeout):
    """Short at first, since most waits are."""
    began = time.monotonic()
    while (waited := time.monotonic() - began) < timeout:
        yield min(0.002 + waited / 5, 0.02)
    raise AssertionError(f"gave up waiting for {what}")
