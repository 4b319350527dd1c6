import asyncio
import subprocess
import sys
import threading

import pytest

from softsensor.engine.engine import Engine
from softsensor.errors import InputError
from softsensor.samples import Quality
from softsensor.service import daemon as daemon_module
from softsensor.service import pump
from softsensor.service.bulletin import FAILED
from softsensor.service.daemon import Daemon
from softsensor.service.fleet import Fleet
from softsensor.service.serve import serving
from tests.support.broker import Subscriber
from tests.support.daemon import replayed, tank
from tests.support.environment import eventually
from tests.support.fleet import Rig, texts, undisturbed

ANY_PORT = {"http.listen": "127.0.0.1:0"}


def test_a_failing_unit_says_so_recovers_and_touches_no_other(tmp_path, monkeypatch, caplog):
    frail, sound = tank(name="frail", state_dir=tmp_path), tank(name="sound", state_dir=tmp_path)
    close = Engine._close
    with Rig(frail, sound) as rig:
        rig.run(range(1, 20))
        with monkeypatch.context() as patch:
            patch.setattr(Engine, "_close", lambda self: 1 / 0 if self.config is frail else close(self))
            rig.run(range(20, 30))
        during = rig.published[19:]
        rig.run(range(30, 80))
    assert texts(rig.by_unit["sound"]) == texts(undisturbed(sound, range(1, 80)).values()) == texts(replayed(sound)[0])
    assert len(during) == 10
    assert all(estimate.quality == Quality.BAD and FAILED in estimate.reasons for estimate in during)
    assert rig.published[-1].quality == Quality.GOOD
    assert caplog.text.count("ZeroDivisionError") == 1


def test_two_units_cannot_have_one_name():
    with pytest.raises(InputError, match="is called 'tank' too"):
        Daemon([tank(), tank()])


async def test_a_hung_unit_is_noticed_stalls_no_connection_and_its_queue_is_bounded(broker, monkeypatch, caplog):
    settings = {**ANY_PORT, "mqtt.url": broker.url, "limits.queue": 5}
    daemon, entered, freed = Daemon([tank(settings), tank(settings, name="calm")]), threading.Event(), threading.Event()
    step = Fleet.step

    def hangs(fleet, unit, *rest):
        if unit == "tank":
            entered.set()
            freed.wait(60)
        return step(fleet, unit, *rest)

    monkeypatch.setattr(Fleet, "step", hangs)
    monkeypatch.setattr(daemon_module, "STUCK_AFTER", 0.1)
    monkeypatch.setattr(pump, "LONGEST_TURN", 0.1)
    with Subscriber(broker) as plant:
        async with serving(daemon):
            await eventually(lambda: entered.is_set() and daemon.is_connected("tank"), "a connection")
            for unit in ["tank"] * 8 + ["calm"]:
                await asyncio.to_thread(plant.publish, f"softsensor/{unit}/in/feed", "2.5")
            await eventually(lambda: daemon.is_stuck and daemon.overflowed.total() == 3, "the drops")
            freed.set()
            await eventually(lambda: [daemon.snapshot(name).samples for name in daemon.configs] == [5, 1], "the rest")
    assert caplog.text.count("limits.queue") == 1


def test_the_daemon_imports_neither_polars_nor_an_unused_protocol():
    script = (
        "import sys; import softsensor.cli.app, softsensor.service.serve as serve;"
        "from softsensor.config.load import load_config;"
        "serve.Daemon([load_config('yeast', {'mqtt.url': 'mqtt://127.0.0.1'})]);"
        "print({'polars', 'asyncua', 'paho'} & sys.modules.keys())"
    )
    assert subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout == "{'paho'}\n"
