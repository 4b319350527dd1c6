"""The event loop's side of the daemon: readings in, rounds of work in a thread, estimates out."""

import asyncio
import logging
import math
import time
from collections import Counter, defaultdict
from collections.abc import AsyncIterator, Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from dataclasses import replace
from functools import partial
from typing import TypeVar

from softsensor.charts.outline import Outline
from softsensor.config.schema import Config
from softsensor.connectors.base import Acknowledge, Connector, Reading, Resuming, Status
from softsensor.journal.store import JournalStatus
from softsensor.samples import Estimate, Quality
from softsensor.service.connections import connections
from softsensor.service.fleet import Fleet
from softsensor.service.snapshot import Snapshot
from softsensor.service.timings import Timings
from softsensor.service.unit import Arrival

log = logging.getLogger(__name__)

T = TypeVar("T")

STUCK_AFTER = 120.0  # s without progress
_LONGEST_SLEEP = 0.5  # s, so that a step of the wall clock is soon noticed
_GATHERING = 0.05  # s between rounds while no tick is due, so that many readings share one commit


class Daemon:
    """`serving` runs one. Call its methods on the event loop; what they return may go to any thread."""

    def __init__(self, configs: Sequence[Config]) -> None:
        """Raises ConfigError."""
        self.configs = _by_name(configs)
        self.started_at, self.timings = time.time(), Timings()
        self.listeners: list[Callable[[str, Estimate], None]] = []
        """Are told each estimate and its unit's name, as it is published."""
        self.truth: dict[str, dict[float, dict[str, float]]] = {}
        """Where the plant is simulated: the recent true values of a unit's estimates, by time."""
        self.overflowed: Counter[tuple[str, str]] = Counter()
        """Readings that were dropped at a full queue, by unit and signal."""
        self._connectors = connections(configs, self._deliver)
        self._outlets: defaultdict[str, dict[str, Connector]] = defaultdict(dict)
        for address, connector in self._connectors.items():
            for unit in connector.units:
                self._outlets[unit][address] = connector
        self._arrivals: defaultdict[str, list[Arrival]] = defaultdict(list)
        self._acknowledgements: list[Acknowledge] = []
        self._fleet: Fleet | None = None
        self._worker = ThreadPoolExecutor(1, "observers")
        self._wake, self._stopping = asyncio.Event(), False
        self._tasks: list[asyncio.Task[None]] = []
        self._logged: set[str] = set()

    def snapshot(self, unit: str) -> Snapshot:
        return self._fleet.units[unit].snapshot if self._fleet else Snapshot(self.configs[unit])

    def outline(self, unit: str) -> Outline:
        """Within `opened`."""
        assert self._fleet
        return self._fleet.outlines[unit]

    def connections(self, unit: str | None = None) -> dict[str, Status]:
        """A copy of the status of one unit's connections, or of all, by address."""
        chosen = self._connectors if unit is None else self._outlets[unit]
        return {address: replace(one.status, dropped=one.status.dropped.copy()) for address, one in chosen.items()}

    def is_connected(self, unit: str) -> bool:
        return all(connector.status.connected for connector in self._outlets[unit].values())

    def journal(self, unit: str) -> JournalStatus | None:
        store = self._fleet.store_of(unit) if self._fleet else None
        return store.status() if store else None

    def journals(self) -> list[JournalStatus]:
        return [store.status() for store in self._fleet.stores.values()] if self._fleet else []

    @property
    def last_progress(self) -> float | None:
        """When the observers last got on, by the monotonic clock. None while starting."""
        return self._fleet.last_progress if self._fleet else None

    @property
    def is_stuck(self) -> bool:
        return self.last_progress is not None and time.monotonic() - self.last_progress > STUCK_AFTER

    async def submit_lab(self, unit: str, signal: str, value: float, sampled_at: float) -> str:
        """Take a typed-in result of a lab signal, and return once it is journalled.

        The answer is why it was refused, such as "too_late", or else empty. The next tick judges whether it is
        an outlier.
        """
        if not self.configs[unit].signals[signal].lab:
            raise ValueError(f"{signal} is not a lab signal")
        before, journalled = self._refusals(unit, signal), asyncio.Event()
        # Under the data clock it arrives at whatever time the data has reached, and must not move that on.
        self._deliver([Reading(unit, signal, value, Quality.GOOD, sampled_at, reported_at=-math.inf)], journalled.set)
        await journalled.wait()
        return next((reason for reason in self._refusals(unit, signal) - before if reason != "outlier"), "")

    @asynccontextmanager
    async def opened(self) -> AsyncIterator[None]:
        """Compile the models and take hold of the journals. Raises InputError."""
        with self._worker:
            self._fleet = fleet = await self.in_worker(partial(Fleet, list(self.configs.values()), self.timings))
            try:
                yield
            finally:
                await self.in_worker(fleet.close)

    @asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        """Within `opened`: resume, connect and estimate."""
        assert self._fleet
        await self.in_worker(self._fleet.resume)
        for name, unit in self._fleet.units.items():
            for connector in self._outlets[name].values():
                if isinstance(connector, Resuming) and (progress := unit.progress(time.time())):
                    connector.resume(name, progress)
        async with AsyncExitStack() as stack:
            links = [asyncio.create_task(connector.run()) for connector in self._connectors.values()]
            stack.push_async_callback(_cancel, links)
            pump = asyncio.create_task(self._pump(self._fleet))
            stack.push_async_callback(self._finish, pump)  # first, so that its acknowledgements still get out
            self._tasks = [pump, *links]
            yield

    async def wait(self) -> None:
        """Until cancelled. Raises if a part of the daemon has died."""
        done, _ = await asyncio.wait(self._tasks, return_when=asyncio.FIRST_COMPLETED)
        done.pop().result()

    def _deliver(self, readings: list[Reading], acknowledge: Acknowledge | None) -> None:
        now = time.time()
        for reading in readings:
            waiting = self._arrivals[reading.unit]
            if len(waiting) < self.configs[reading.unit].limits.queue:
                waiting.append(Arrival(reading, now))
            else:
                self.overflowed[reading.unit, reading.signal] += 1
                self._log_once(f"{reading.unit}: more readings wait than limits.queue allows, so some are dropped.")
        if acknowledge:
            self._acknowledgements.append(acknowledge)
        self._wake.set()

    async def _pump(self, fleet: Fleet) -> None:
        while not self._stopping:
            await self._round(fleet)
            if fleet.needs_upkeep:
                await self.in_worker(fleet.upkeep)
            if fleet.examining:
                await self.in_worker(fleet.work_ahead)
                continue
            await asyncio.sleep(min(fleet.next_close - time.time(), _GATHERING))
            with suppress(TimeoutError):
                async with asyncio.timeout(max(min(fleet.next_close - time.time(), _LONGEST_SLEEP), 0.0)):
                    await self._wake.wait()
        await self._round(fleet)

    async def _round(self, fleet: Fleet) -> None:
        self._wake.clear()
        arrivals, self._arrivals = self._arrivals, defaultdict(list)
        acknowledgements, self._acknowledgements = self._acknowledgements, []
        for unit, estimate in await self.in_worker(partial(fleet.work, arrivals, time.time())):
            self._publish(unit, estimate)
        for acknowledge in acknowledgements:
            acknowledge()

    def _publish(self, unit: str, estimate: Estimate) -> None:
        for send in (*(connector.publish for connector in self._outlets[unit].values()), *self.listeners):
            try:
                send(unit, estimate)
            except Exception:  # the other outlets and units must go on
                self._log_once(f"{unit}: an estimate could not be published.", trace=True)
        if (config := self.configs[unit]).clock == "wall":
            self.timings.lateness.observe(max(time.time() - estimate.time - config.grace_time, 0.0))

    async def _finish(self, pump: asyncio.Task[None]) -> None:
        self._stopping = True
        self._wake.set()
        await asyncio.wait([pump])

    def _refusals(self, unit: str, signal: str) -> Counter[str]:
        return self.snapshot(unit).rejected(signal) + Counter(queue_full=self.overflowed[unit, signal])

    async def in_worker(self, job: Callable[[], T]) -> T:
        """On the thread that steps the observers, between its rounds."""
        return await asyncio.get_running_loop().run_in_executor(self._worker, job)

    def _log_once(self, message: str, trace: bool = False) -> None:
        if message not in self._logged:
            self._logged.add(message)
            log.warning("%s This is logged only once.", message, exc_info=trace)


def _by_name(configs: Sequence[Config]) -> dict[str, Config]:
    named: dict[str, Config] = {}
    for config in configs:
        if config.name in named:
            raise config.error("name", f"{named[config.name].source} is called {config.name!r} too. Rename one.")
        named[config.name] = config
    return named


async def _cancel(tasks: Sequence[asyncio.Task[None]]) -> None:
    for task in tasks:
        task.cancel()
    await asyncio.gather(*tasks, return_exceptions=True)
