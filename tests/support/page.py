"""A daemon's HTTP server in this process, and a journal with a past for it to show."""

import time
from contextlib import asynccontextmanager
from datetime import datetime

import aiohttp

from softsensor.service.daemon import Daemon
from softsensor.service.serve import serving
from tests.support.environment import eventually
from tests.support.fleet import START, Rig, samples


@asynccontextmanager
async def served(*configs, ticks=4):
    """Yields a client, and the estimates that are published."""
    daemon, published = Daemon(configs), []
    async with serving(daemon) as urls, aiohttp.ClientSession(urls[0]) as client:
        daemon.listeners.append(lambda _, estimate: published.append(estimate))
        await eventually(lambda: len(published) >= ticks * len(configs), "some ticks")
        yield client, published


async def get(client, path, **query):
    return await (await client.get(path, params=query)).json()


def by_time(series, key="value"):
    """The values that exist, by their time in seconds."""
    pairs = zip(series["time"], series[key], strict=True)
    return {datetime.fromisoformat(time).timestamp(): value for time, value in pairs if value is not None}


class Yesterday:
    """Writes a journal of the tank for a day ago. Its second 0 is at `start`."""

    def __init__(self, config):
        self.start = float(int(time.time()) - 86400)
        self._config, self._shift, self.published = config, self.start - START, {}

    def live(self, seconds, lost=(), filled_at=None):
        """One life of the daemon. The `lost` seconds send nothing, until their readings all come at `filled_at`."""
        with Rig(self._config) as rig:
            for second in seconds:
                rows = [] if second in lost else samples(second)
                if second == filled_at:
                    rows = [row for late in lost for row in samples(late)] + rows
                rows = [row._replace(sampled_at=row.sampled_at + self._shift) for row in rows]
                rig.send(rows, self.start + second - 0.25)
                rig.send([], self.start + second + 0.2)
        self.published |= {estimate.time: estimate for estimate in rig.published}
        return self
