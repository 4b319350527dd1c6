"""pint's answers, as one command leaves them for the next."""

import os
import subprocess
import sys

import pytest

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="moves the cache folder through XDG_CACHE_HOME")

ASK = """
import sys
from softsensor.config.units import conversion
print(*conversion("degF", "degC"), *conversion("lpm", "m3/h"), "pint" in sys.modules)
"""


def needs_pint(cache):
    environment = os.environ | {"XDG_CACHE_HOME": str(cache)}
    done = subprocess.run([sys.executable, "-c", ASK], env=environment, capture_output=True, text=True, check=True)
    *numbers, loaded = done.stdout.split()
    assert (list(map(float, numbers)), done.stderr) == (pytest.approx([5 / 9, -160 / 9, 0.06, 0]), "")
    return loaded == "True"


def test_known_units_spare_the_next_command_pint_and_a_damaged_file_is_replaced(tmp_path):
    assert needs_pint(tmp_path)
    [file] = (tmp_path / "softsensor").iterdir()
    file.write_bytes(file.read_bytes()[:-9])
    assert [needs_pint(tmp_path), needs_pint(tmp_path)] == [True, False]


def test_units_work_without_a_cache_folder(tmp_path):
    (tmp_path / "file").touch()
    assert needs_pint(tmp_path / "file")
