"""The daemon: its units, their connections, and what the page and the metrics may ask of them."""

import asyncio
import logging
import time
from collections import Counter
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from contextlib import asynccontextmanager
from functools import partial
from typing import TypeVar

from softsensor.charts.outline import Outline
from softsensor.config.schema import Config
from softsensor.connectors.base import Acknowledge, Reading, Status
from softsensor.journal.layout import Cause
from softsensor.journal.store import JournalStatus
from softsensor.samples import Estimate
from softsensor.service.fleet import Fleet
from softsensor.service.lab.book import Line
from softsensor.service.lab.requests import Change, Entry, Plan, Refused
from softsensor.service.lineup import Lineup
from softsensor.service.links import wired_alike
from softsensor.service.pump import Pump
from softsensor.service.snapshot import Snapshot
from softsensor.service.timings import Timings
from softsensor.service.unit import Arrival, Unit

log = logging.getLogger(__name__)

T = TypeVar("T")

STUCK_AFTER = 120.0  # s without progress


class Daemon:
    """`serving` runs one. Call its methods on the event loop; what they return may go to any thread."""

    def __init__(self, configs: Sequence[Config]) -> None:
        """Raises ConfigError."""
        self.started_at, self.timings = time.time(), Timings()
        self.afresh = False
        """Whether the units begin a new run at the start, whatever their journals say."""
        self.is_running = False
        self.listeners: list[Callable[[str, Estimate], None]] = []
        """Are told each estimate and its unit's name, as it is published."""
        self.on_change: list[Callable[[], Awaitable[None]]] = []
        self.truth: dict[str, dict[float, dict[str, float]]] = {}
        """Where the plant is simulated: the recent true values of a unit's estimates, by time."""
        self.overflowed: Counter[tuple[str, str]] = Counter()
        """Readings that were dropped at a full queue, by unit and signal."""
        self.wrong_tokens: Counter[str] = Counter()
        self.remarks: dict[str, str] = {}
        """By file: why it is not what runs."""
        self.not_running: dict[str, str] = {}
        """By file: what is wrong with one that runs no unit."""
        self._fleet, self._units = Fleet(self.timings), dict[str, Unit]()
        self._pump = Pump(self._fleet, self._publish)
        self._changes, self._logged = 0, set[str]()
        self._ended = asyncio.Queue[asyncio.Task[None]]()
        self.line_up(Lineup(configs, self.deliver))

    def line_up(self, lineup: Lineup) -> None:
        """Before `running`."""
        self.configs, self.tokens, self._links = lineup.configs, lineup.tokens, lineup.links

    @property
    def life(self) -> str:
        """Changes whenever a page has to be loaded anew."""
        return f"{self.started_at}-{self._changes}"

    def snapshot(self, unit: str) -> Snapshot:
        return self._units[unit].snapshot if unit in self._units else Snapshot(self.configs[unit])

    def outline(self, unit: str) -> Outline:
        """Within `running`."""
        return self._units[unit].outline

    def notices(self, unit: str | None = None) -> list[str]:
        """Where the files differ from what runs: for one unit and for none, or for all."""
        others = {config.source for name, config in self.configs.items() if unit not in (None, name)}
        return [remark for file, remark in self.remarks.items() if file not in others]

    def connections(self, unit: str | None = None) -> dict[str, Status]:
        """A copy of the status of one unit's connections, or of all, by address."""
        return self._links.statuses(unit)

    def is_connected(self, unit: str) -> bool:
        return all(connector.status.connected for connector in self._links.of(unit))

    def journal(self, unit: str) -> JournalStatus | None:
        return store.status() if unit in self._units and (store := self._units[unit].store) else None

    def journals(self) -> list[JournalStatus]:
        return [store.status() for store in self._fleet.stores.values()]

    @property
    def last_progress(self) -> float | None:
        """When the observers last got on, by the monotonic clock. None while starting."""
        return self._fleet.last_progress if self.is_running else None

    @property
    def is_stuck(self) -> bool:
        return self.last_progress is not None and time.monotonic() - self.last_progress > STUCK_AFTER

    async def watch(self, unit: str) -> None:
        """Have its signals predicted from now on, since somebody looks at them."""
        await self.in_worker(partial(self._fleet.watch, unit))

    async def lab_book(self, unit: str) -> list[Line]:
        """The results of its window, the latest first."""
        return [*(await self.in_worker(self._units[unit].lab_book)).values()]

    async def submit_lab(self, unit: str, request: Entry | Change) -> Plan:
        """Do what a person asks, and return once it is journalled. Raises Refused or Unsure."""
        async with self._pump.paused():
            if unit not in self._units:  # a reload has just removed it
                raise Refused("unknown")
            plan = await self.in_worker(partial(self._units[unit].plan, request, time.time()))
            self._pump.arrivals[unit] += (Arrival(reading, time.time(), act) for reading, act in plan.steps)
            await self._pump.round()
        return plan

    async def in_worker(self, job: Callable[[], T]) -> T:
        """On the thread that steps the observers, between its rounds."""
        return await self._pump.in_worker(job)

    async def prepare(self, config: Config) -> None:
        """Within `opened`: build its model, and take hold of its journal. Raises InputError."""
        await self.in_worker(partial(self._fleet.prepare, config))

    @asynccontextmanager
    async def opened(self) -> AsyncIterator[None]:
        with self._pump.worker:
            try:
                yield
            finally:
                await self.in_worker(self._fleet.close)

    @asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        """Within `opened`: resume, connect and estimate. Raises InputError."""
        for config in self.configs.values():
            await self.prepare(config)
        for config in self.configs.values():
            put = partial(self._fleet.put, config, self.configs, Cause.ASKED if self.afresh else None)
            self._units[config.name] = await self.in_worker(put)
        await self.tidy_up([*self.configs.values()])
        await self._start_links()
        pump = asyncio.create_task(self._pump.run())
        pump.add_done_callback(self.part_ended)
        self.is_running = True
        try:
            yield
        finally:
            self.is_running = False
            self._pump.stop()
            await asyncio.wait([pump])  # first, so that its acknowledgements still get out
            await self._links.stop()

    async def wait(self) -> None:
        """Until cancelled. Raises if a part of the daemon has died."""
        (await self._ended.get()).result()

    def part_ended(self, task: asyncio.Task[None]) -> None:
        if not task.cancelled():
            self._ended.put_nowait(task)

    async def change_to(self, lineup: Lineup) -> None:
        """Its configs are prepared. One that is the very object that runs leaves its unit untouched."""
        changed = [one for name, one in lineup.configs.items() if one is not self.configs.get(name)]
        rewired = []
        for config in changed:
            if config.name in self.configs and wired_alike(self.configs[config.name], config):
                async with self._pump.paused():
                    self._units[config.name] = await self.in_worker(partial(self._fleet.put, config, lineup.configs))
                    self.configs = self.configs | {config.name: config}
            else:
                rewired.append(config)
        gone = self.configs.keys() - lineup.configs
        if rewired or gone:
            async with self._pump.paused():
                await self._rewire(lineup, rewired)
        self._changes += bool(changed or gone)
        self.tokens = lineup.tokens
        await self.tidy_up(changed)
        for follow in self.on_change:
            await follow()

    async def tidy_up(self, changed: Sequence[Config]) -> None:
        """Let go of whatever was prepared and does not run."""
        await self.in_worker(partial(self._fleet.settle, changed))

    async def _rewire(self, lineup: Lineup, rewired: Sequence[Config]) -> None:
        """Ticks wait meanwhile, so that a unit which shares a connection with an edited one loses none."""
        old, were_up, units = self._links, self._links.names_up(), {}
        gone = {config.source: name for name, config in self.configs.items() if name not in lineup.configs}
        try:
            await lineup.links.take_over(old)
            for name in gone.values():
                await self.in_worker(partial(self._fleet.remove, name))
            for config in rewired:
                cause = Cause.RENAMED if config.source in gone else None
                units[config.name] = await self.in_worker(partial(self._fleet.put, config, lineup.configs, cause))
            self._units = {name: units.get(name) or self._units[name] for name in lineup.configs}
            self.line_up(lineup)
            await self._start_links()
            await self._links.connected(were_up)
        finally:
            self._links = lineup.links
            await old.stop()

    async def _start_links(self) -> None:
        units = {name: self._units[name] for name in self._links.waiting()}
        progress = await self.in_worker(lambda: {name: unit.progress(time.time()) for name, unit in units.items()})
        self._links.start(progress, self.part_ended)

    def deliver(self, readings: list[Reading], acknowledge: Acknowledge | None) -> None:
        """For connectors."""
        now = time.time()
        for reading in readings:
            if (config := self.configs.get(reading.unit)) is None:  # a reload has just removed it
                continue
            waiting = self._pump.arrivals[reading.unit]
            if len(waiting) < config.limits.queue:
                waiting.append(Arrival(reading, now))
            else:
                self.overflowed[reading.unit, reading.signal] += 1
                self._log_once(f"{reading.unit}: more readings wait than limits.queue allows, so some are dropped.")
        self._pump.wake(acknowledge)

    def _publish(self, unit: str, estimate: Estimate) -> None:
        for send in (*(connector.publish for connector in self._links.of(unit)), *self.listeners):
            try:
                send(unit, estimate)
            except Exception:  # the other outlets and units must go on
                self._log_once(f"{unit}: an estimate could not be published.", trace=True)
        if (config := self.configs.get(unit)) and config.clock == "wall":
            self.timings.lateness.observe(max(time.time() - estimate.time - config.grace_time, 0.0))

    def _log_once(self, message: str, trace: bool = False) -> None:
        if message not in self._logged:
            self._logged.add(message)
            log.warning("%s This is logged only once.", message, exc_info=trace)
