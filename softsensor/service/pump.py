"""The event loop's side of the daemon's work: readings in, rounds in a thread, estimates out."""

import asyncio
import time
from collections import defaultdict
from collections.abc import AsyncIterator, Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import asynccontextmanager, suppress
from functools import partial
from typing import TypeVar

from softsensor.connectors.base import Acknowledge
from softsensor.samples import Estimate
from softsensor.service.fleet import Fleet
from softsensor.service.unit import Arrival

T = TypeVar("T")

_LONGEST_SLEEP = 0.5  # s, so that a step of the wall clock is soon noticed
_GATHERING = 0.05  # s between rounds while no tick is due, so that many readings share one commit
_ROUNDS_TO_DRAIN = 5


class Pump:
    def __init__(self, fleet: Fleet, publish: Callable[[str, Estimate], None]) -> None:
        self._fleet, self._publish = fleet, publish
        self.worker = ThreadPoolExecutor(1, "observers")
        self.arrivals: defaultdict[str, list[Arrival]] = defaultdict(list)
        self._acknowledgements: list[Acknowledge] = []
        self._wake, self._turn, self._stopping = asyncio.Event(), asyncio.Lock(), False

    def wake(self, acknowledge: Acknowledge | None) -> None:
        """After adding to `arrivals`. The acknowledgement is called once they are journalled."""
        if acknowledge:
            self._acknowledgements.append(acknowledge)
        self._wake.set()

    async def in_worker(self, job: Callable[[], T]) -> T:
        return await asyncio.get_running_loop().run_in_executor(self.worker, job)

    async def run(self) -> None:
        fleet = self._fleet
        while not self._stopping:
            async with self._turn:
                await self.round()
            if fleet.needs_upkeep:
                await self.in_worker(fleet.upkeep)
            if fleet.examining:
                await self.in_worker(fleet.work_ahead)
                continue
            await asyncio.sleep(min(fleet.next_close - time.time(), _GATHERING))
            with suppress(TimeoutError):
                async with asyncio.timeout(max(min(fleet.next_close - time.time(), _LONGEST_SLEEP), 0.0)):
                    await self._wake.wait()
        await self.round()

    def stop(self) -> None:
        """`run` then ends, after one more round."""
        self._stopping = True
        self._wake.set()

    @asynccontextmanager
    async def paused(self) -> AsyncIterator[None]:
        """No round runs meanwhile. What had come is journalled and acknowledged first, unless it keeps coming."""
        async with self._turn:
            for _ in range(_ROUNDS_TO_DRAIN):
                await self.round()
                if not (self.arrivals or self._acknowledgements):
                    break
            yield
        self._wake.set()

    async def round(self) -> None:
        self._wake.clear()
        arrivals, self.arrivals = self.arrivals, defaultdict(list)
        acknowledgements, self._acknowledgements = self._acknowledgements, []
        for unit, estimate in await self.in_worker(partial(self._fleet.work, arrivals, time.time())):
            self._publish(unit, estimate)
        for acknowledge in acknowledgements:
            acknowledge()
