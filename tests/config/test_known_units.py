"""pint's answers, as one command leaves them for the next."""

import os
import subprocess
import sys
from importlib.metadata import version

import pytest

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="moves the cache folder through XDG_CACHE_HOME")

ASK = """
import sys
from softsensor.config.units import conversion
print(*conversion("degF", "degC"), *conversion("lpm", "m3/h"), "pint" in sys.modules)
"""


def needs_pint(cache, afterwards=""):
    environment = os.environ | {"XDG_CACHE_HOME": str(cache)}
    command = [sys.executable, "-c", ASK + afterwards]
    done = subprocess.run(command, env=environment, capture_output=True, text=True, check=True)
    *numbers, loaded = done.stdout.split()
    assert (list(map(float, numbers)), done.stderr) == (pytest.approx([5 / 9, -160 / 9, 0.06, 0]), "")
    return loaded == "True"


def test_known_units_spare_the_next_command_pint_and_a_file_with_one_wrong_digit_is_replaced(tmp_path):
    assert needs_pint(tmp_path)
    [file] = (tmp_path / "softsensor").iterdir()
    file.write_bytes(file.read_bytes().replace(b"255.37", b"265.37"))
    assert [needs_pint(tmp_path), needs_pint(tmp_path)] == [True, False]


def test_the_answers_are_not_filed_under_a_pint_that_was_installed_meanwhile(tmp_path):
    needs_pint(tmp_path, "sys.modules['softsensor.config.known_units'].version = lambda name: 'newer'")
    [file] = (tmp_path / "softsensor").iterdir()
    assert file.name.endswith(version("pint"))


def test_units_work_without_a_cache_folder(tmp_path):
    (tmp_path / "file").touch()
    assert needs_pint(tmp_path / "file")
