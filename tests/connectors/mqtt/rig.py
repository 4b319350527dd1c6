"""A small unit, and a stand-in for the daemon's side of the contract."""

import asyncio
from contextlib import asynccontextmanager

from softsensor.config.load import parse_config
from softsensor.connectors.mqtt import mqtt_connectors
from softsensor.samples import Estimate, Quality
from tests.support.environment import eventually

T0 = 1_700_000_000.0  # 2023-11-14T22:13:20Z
FLOW = "softsensor/tank/in/flow"
ESTIMATE = "softsensor/tank/estimate"

_TANK = {
    "name": "tank",
    "http": {"listen": "127.0.0.1:0"},
    "reactor": {"kind": "equations", "states": {"c": {"derivative": "flow", "unit": "g/L", "initial": 0}}},
    "signals": {"flow": {}, "level": {}, "hplc": {"measures": "c", "noise": 0.1, "lab": True}},
    "estimates": {"sugar": "c"},
}


def tank(url="mqtt://127.0.0.1", settings=None):
    return parse_config(_TANK, "tank.toml", {"mqtt.url": url, **(settings or {})})


def estimate(value, time=T0, quality=Quality.GOOD):
    return Estimate(time, {"sugar": value}, {"sugar": 0.5}, quality, ())


class Daemon:
    """Keeps what is delivered. While `journalling` is off, acknowledgements wait for `acknowledge`."""

    def __init__(self, *configs, journalling=True):
        self.readings, self.waiting, self.journalling = [], [], journalling
        self.connectors = mqtt_connectors(configs, self.deliver)
        self.status = self.connectors[0].status

    def deliver(self, readings, acknowledge):
        self.readings += readings
        self.waiting += [acknowledge] if acknowledge else []
        if self.journalling:
            self.acknowledge()

    def acknowledge(self, count=None):
        for _ in self.waiting[:count]:
            self.waiting.pop(0)()

    def publish(self, estimate, unit="tank"):
        for connector in self.connectors:
            connector.publish(unit, estimate)

    def values(self, signal=None):
        return [reading.value for reading in self.readings if signal in (None, reading.signal)]

    async def receives(self, value, timeout=60):
        await eventually(lambda: value in self.values(), f"the reading {value}", timeout)

    async def connected(self, times=1, timeout=60):
        statuses = [connector.status for connector in self.connectors]
        await eventually(lambda: all(s.connected and s.connections >= times for s in statuses), "a connection", timeout)

    async def loses_broker(self):
        await eventually(lambda: not self.status.connected, "the loss to be noticed")

    @asynccontextmanager
    async def running(self, wait=True):
        tasks = [asyncio.create_task(connector.run()) for connector in self.connectors]
        try:
            if wait:
                await self.connected()
            yield self
        finally:
            for task in tasks:
                task.cancel()
            await asyncio.wait(tasks)
            assert all(task.cancelled() for task in tasks)
