import re
import shlex
import shutil
import socket
import sys

import pytest

from softsensor.service.daemon import STUCK_AFTER
from tests.support.daemon import TANK
from tests.support.deploy import DEPLOY, moved, output_of, started, text_of

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux")

UNIT = "systemd/softsensor.service"
SETTINGS = dict(re.findall(r"^(\w+)=(.*)$", text_of(UNIT), re.MULTILINE))


def test_the_unit_is_valid_and_hardened():
    output_of("systemd-analyze", "verify", "--recursive-errors=no", DEPLOY / UNIT)
    output_of("systemd-analyze", "security", "--offline=true", "--threshold=20", DEPLOY / UNIT)  # 2.0 of 10


def test_its_command_reports_ready_feeds_the_watchdog_and_reloads(tmp_path):
    assert (SETTINGS["Type"], SETTINGS["WatchdogSec"]) == ("notify", f"{STUCK_AFTER / 60:g}min")
    shutil.copy(TANK, tmp_path)
    places = {"/etc/softsensor": tmp_path, f"/var/lib/{SETTINGS['StateDirectory']}": tmp_path / "state"}
    command = [moved(word, places) for word in shlex.split(SETTINGS["ExecStart"])]
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind(str(tmp_path / "notify"))
        systemd.settimeout(60)
        systemd.setsockopt(socket.SOL_SOCKET, socket.SO_PASSCRED, True)
        env = {"NOTIFY_SOCKET": systemd.getsockname(), "WATCHDOG_USEC": "400000"}
        with started([*command, "--set=http.listen=127.0.0.1:0"], **env) as daemon:
            for expected in (b"READY=1", b"WATCHDOG=1"):
                message, [(_, _, sender)], *_ = systemd.recvmsg(64, 64)
                # systemd heeds only the process that it started.
                assert (message, int.from_bytes(sender[:4], sys.byteorder)) == (expected, daemon.pid)
            output_of(*shlex.split(SETTINGS["ExecReload"].replace("$MAINPID", str(daemon.pid))))
            told = (message for message in iter(lambda: systemd.recv(64), None) if message != b"WATCHDOG=1")
            assert (next(told).split()[0], next(told)) == (b"RELOADING=1", b"READY=1")
    assert (tmp_path / "state/journal.sqlite").exists()
