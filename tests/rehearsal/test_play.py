"""`play` into `run`, and both as `demo`."""

import asyncio
import math
import os
import re
import time
from datetime import datetime
from unittest.mock import AsyncMock

import pytest

from softsensor.config.load import load_config
from softsensor.errors import InputError
from softsensor.logs import read_logs
from softsensor.rehearsal.demo import demo
from softsensor.rehearsal.player import play, players, stream
from softsensor.replay.run import replay_run
from softsensor.samples import Quality
from softsensor.service import daemon as service
from softsensor.service.serve import serving
from tests.support.broker import Subscriber
from tests.support.daemon import TANK, Daemon, Running, as_message, set_options, tank
from tests.support.environment import eventually, free_port, shared, softsensor, wait_until

ANY_PORT = {"http.listen": "127.0.0.1:0"}


@pytest.fixture(scope="module")
def f4():
    """The logs of a yeast run, and the messages that their replay amounts to."""
    logs, estimates = sorted(shared("cases", "yeast", "F4").iterdir()), []
    replay_run(load_config("yeast"), logs, watch=estimates.append)
    return logs, [as_message(estimate) for estimate in estimates]


def assert_alike(heard, expected):
    for message, estimate in zip(heard, expected, strict=True):
        assert (message["time"], message["quality"]) == (estimate["time"], estimate["quality"])
        assert message["values"] == pytest.approx(estimate["values"], abs=1e-6)


async def test_yeast_f4_played_into_the_daemon_gives_a_subscriber_what_replay_gives(broker, f4, tmp_path):
    (logs, expected), keys = f4, {"clock": "data", "mqtt.url": broker.url, "state_dir": str(tmp_path)}
    config = load_config("yeast", keys | ANY_PORT)
    with Subscriber(broker, "softsensor/yeast/estimate") as subscriber:
        async with serving(service.Daemon([config])):
            played = await asyncio.to_thread(softsensor, "play", "yeast", *logs, "--speed", "inf", *set_options(keys))
            assert played.returncode == 0, played.stderr
            await eventually(lambda: len(subscriber.messages) >= len(expected) - 1, "the estimates")
    assert len(expected) > 2000
    heard = subscriber.json()
    assert_alike(heard, expected[: len(heard)])


async def test_so_do_its_first_hours_over_opc_ua(f4):
    (logs, expected), heard = f4, []
    config = load_config("yeast", {"clock": "data", "opcua.url": f"opc.tcp://127.0.0.1:{free_port()}"} | ANY_PORT)
    with read_logs(config, logs) as recording:
        rows = list(recording.rows())
    rows = [row for row in rows if row[4] <= rows[0][4] + 420 * config.period]
    assert any(config.signals[row[0]].lab for row in rows)
    daemon = service.Daemon([config])
    daemon.listeners.append(lambda _unit, estimate: heard.append(as_message(estimate)))
    async with players(config) as outlets, serving(daemon):
        await stream(config, outlets, rows, math.inf)
        await eventually(lambda: len(heard) >= 400, "the estimates")
    assert_alike(heard[:400], expected[:400])


def test_a_plain_run_and_play_work_in_real_time(broker):
    keys = {"mqtt.url": broker.url, "period": 0.2, "parameters.k": 20, "simulation.inputs.feed": 2.5}
    with (
        Subscriber(broker, "softsensor/tank/estimate") as subscriber,
        Daemon(TANK, settings=keys),
        Running("play", TANK, settings=keys) as player,
    ):
        good = wait_until(lambda: [one for one in subscriber.json() if one["quality"] == "good"], "a good estimate")[0]
        assert player.stop() == 0
    assert good["values"]["c"] == pytest.approx(2.5, abs=0.1)
    assert datetime.fromisoformat(good["time"]).timestamp() == pytest.approx(time.time(), abs=600)


@pytest.mark.parametrize(
    ("clock", "speed", "quality"),
    [("wall", 1, Quality.GOOD), ("wall", 9, Quality.UNCERTAIN), ("data", 9, Quality.GOOD)],
)
async def test_samples_that_are_hurried_on_the_wall_clock_are_not_good(clock, speed, quality):
    outlet, rows = AsyncMock(), [("feed", 3.0, Quality.GOOD, 0.0, 0.0), ("probe", 3.0, Quality.BAD, 0.0, 0.0)]
    await stream(tank(clock=clock), [outlet], rows, speed)
    assert [row[2] for row in outlet.send.call_args.args[0]] == [quality, Quality.BAD]


@pytest.mark.parametrize(("speed", "words"), [(0, "--speed"), (float("nan"), "--speed"), (1, "nowhere to play")])
def test_play_says_what_it_lacks(speed, words):
    with pytest.raises(InputError, match=words):
        asyncio.run(play(tank(), [], speed))


def test_the_demo_closes_in_on_the_truth_and_leaves_nothing_behind(tmp_path):
    env = os.environ | dict.fromkeys(["TMPDIR", "TEMP"], str(tmp_path))
    with Running("demo", "--speed", "inf", env=env) as process:
        process.says(r"http://127\.0\.0\.1:\d+/")
        estimate, true = process.says(r"lab: ethanol_hplc[^$]*? good +([\d.]+) +\(([\d.]+)\)").groups()
        assert list(tmp_path.iterdir())
        assert process.stop() == 0
        assert not re.search("Traceback|warning", process.output)
    assert float(estimate) == pytest.approx(float(true), abs=0.15)
    assert not list(tmp_path.iterdir())


async def test_the_demo_of_a_wired_config_touches_no_plant_and_stops_by_itself(broker, tmp_path, caplog):
    wiring = {"mqtt.url": broker.url, "state_dir": tmp_path / "state", "folder.path": tmp_path / "reports"}
    with Subscriber(broker, "#") as subscriber:
        await demo(tank(wiring | {"simulation.inputs.feed": 2.5}), 600, 0.1, (lines := []).append)
        subscriber.publish("last", "word")
        assert wait_until(subscriber.payloads, "our own message") == [b"word"]
    assert lines[1].startswith("Live page")
    assert (list(tmp_path.iterdir()), "reports" in caplog.text) == ([], False)
