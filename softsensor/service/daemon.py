"""The daemon: its life, and what the page and the metrics may ask of it."""

import asyncio
import time
from collections import Counter
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from contextlib import asynccontextmanager
from functools import partial

from softsensor.charts.outline import Outline
from softsensor.config.schema import Config
from softsensor.connectors.base import Acknowledge, Reading, Status
from softsensor.journal.layout import Cause
from softsensor.journal.store import JournalStatus
from softsensor.service.arrivals import Arrival
from softsensor.service.changeover import Changeover
from softsensor.service.fleet import Fleet
from softsensor.service.lab.book import Line
from softsensor.service.lab.requests import Change, Entry, Plan, Refused
from softsensor.service.lineup import Lineup
from softsensor.service.snapshot import Snapshot
from softsensor.service.switchboard import Switchboard
from softsensor.service.threads import to_the_end
from softsensor.service.timings import Timings

STUCK_AFTER = 120.0  # s without progress


class Daemon:
    """`serving` runs one. Call its methods on the event loop; what they return may go to any thread."""

    def __init__(self, configs: Sequence[Config]) -> None:
        """Raises ConfigError."""
        self.started_at, self.timings = time.time(), Timings()
        self.afresh = False
        """Whether the units begin a new run at the start, whatever their journals say."""
        self.is_running = False
        self.on_change: list[Callable[[], Awaitable[None]]] = []
        self.truth: dict[str, dict[float, dict[str, float]]] = {}
        """Where the plant is simulated: the recent true values of a unit's estimates, by time."""
        self.wrong_tokens: Counter[str] = Counter()
        self.remarks: dict[str, str] = {}
        """By file: why it is not what runs."""
        self.not_running: dict[str, str] = {}
        """By file: what is wrong with one that runs no unit."""
        self._fleet = Fleet(self.timings)
        self._board = board = Switchboard(self._fleet, self.timings)
        self._pump, self._units, self._changes = board.pump, self._fleet.units, 0
        self.listeners, self.overflowed = board.listeners, board.overflowed
        self.in_thread, self.watch = board.pump.threads.run, self._fleet.watch
        self._ended = asyncio.Queue[asyncio.Task[None]]()
        self.line_up(Lineup(configs, self.deliver))

    def line_up(self, lineup: Lineup) -> None:
        """Before `running`."""
        self._lineup, self._board.links = lineup, lineup.links
        self.configs, self.tokens = lineup.configs, lineup.tokens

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
        """Stalls, files that differ from what runs, and connections' faults: for one unit and none, or for all."""
        others = {config.source for name, config in self.configs.items() if unit not in (None, name)}
        return [
            *(
                f"{name} is stalled: it has worked on one step for {seconds:.0f} s, and publishes nothing meanwhile."
                for name, seconds in self._pump.stalled().items()
                if unit in (None, name)
            ),
            *(remark for file, remark in self.remarks.items() if file not in others),
            *(
                f"{where}: {text}"
                for where, status in self.connections(unit).items()
                for text in status.faults.values()
            ),
        ]

    def connections(self, unit: str | None = None) -> dict[str, Status]:
        """A copy of the status of one unit's connections, or of all, by address."""
        return self._board.links.statuses(unit)

    def is_connected(self, unit: str) -> bool:
        return all(connector.status.connected for connector in self._board.links.of(unit))

    def journal(self, unit: str) -> JournalStatus | None:
        return store.status() if unit in self._units and (store := self._units[unit].store) else None

    def journals(self) -> list[JournalStatus]:
        return [store.status() for store in self._fleet.stores.values()]

    @property
    def last_progress(self) -> float | None:
        """When the observers last got on, by the monotonic clock. None while starting."""
        return self._pump.last_progress if self.is_running else None

    @property
    def is_stuck(self) -> bool:
        return self.last_progress is not None and time.monotonic() - self.last_progress > STUCK_AFTER

    def deliver(self, readings: list[Reading], acknowledge: Acknowledge | None) -> None:
        """For connectors."""
        self._board.deliver(readings, acknowledge)

    async def lab_book(self, unit: str) -> list[Line]:
        """The results of its window, the latest first."""
        async with self._pump.holding(unit):
            return [*(await self.in_thread(self._units[unit].lab_book)).values()] if unit in self._units else []

    async def submit_lab(self, unit: str, request: Entry | Change) -> Plan:
        """Do what a person asks, and return once it is journalled. Raises Refused or Unsure."""
        async with self._pump.holding(unit):
            if unit not in self._units:  # a reload has just removed it
                raise Refused("unknown")
            plan = await self.in_thread(partial(self._units[unit].plan, request, time.time()))
            self._pump.waiting[unit].arrivals += (Arrival(reading, time.time(), act) for reading, act in plan.steps)
            await self._pump.take_in(unit)
        return plan

    async def prepare(self, config: Config) -> None:
        """Within `opened`: build its model, and take hold of its journal. Raises InputError."""
        await self.in_thread(partial(self._fleet.prepare, config))

    @asynccontextmanager
    async def opened(self) -> AsyncIterator[None]:
        try:
            yield
        finally:
            await self.in_thread(self._fleet.close)
            self._pump.threads.close()

    @asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        """Within `opened`, with its configs prepared: resume, connect and estimate."""
        change = Changeover(self._fleet, self._board, self._lineup, self.part_ended)
        await change.start(Cause.ASKED if self.afresh else None)
        pump = asyncio.create_task(self._pump.run())
        pump.add_done_callback(self.part_ended)
        self.is_running = True
        try:
            yield
        finally:
            self.is_running = False
            self._pump.stop()
            await asyncio.wait([pump])  # first, so that its acknowledgements still get out
            await self._board.links.stop()

    async def wait(self) -> None:
        """Until cancelled. Raises if a part of the daemon has died."""
        (await self._ended.get()).result()

    def part_ended(self, task: asyncio.Task[None]) -> None:
        if not task.cancelled():
            self._ended.put_nowait(task)

    async def change_to(self, lineup: Lineup) -> None:
        """Its configs are prepared."""
        change = Changeover(self._fleet, self._board, lineup, self.part_ended)
        new, any_rewired = [config for config in change.changed if config.name not in self.configs], False
        for config in (config for config in change.changed if config.name in self.configs):
            any_rewired |= await to_the_end(change.edit(config))  # or a stop would leave it in two segments
            self.configs = self.configs | {config.name: config}
        if any_rewired or new or change.gone:
            await change.rewire(new, partial(self.line_up, lineup))
        self._changes += bool(change.changed or change.gone)
        self.tokens = lineup.tokens
        await self.tidy_up(change.changed)
        for follow in self.on_change:
            await follow()

    async def tidy_up(self, changed: Sequence[Config]) -> None:
        """Let go of whatever was prepared and does not run."""
        await self.in_thread(partial(self._fleet.settle, changed))
