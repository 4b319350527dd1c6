"""Puts a lineup into force: at the start, or in place of the one that runs."""

import asyncio
import time
from collections.abc import Callable, Container, Sequence
from functools import partial

from softsensor.config.schema import Config
from softsensor.journal.layout import Cause
from softsensor.service.fleet import Fleet
from softsensor.service.lineup import Lineup
from softsensor.service.links import wired_alike
from softsensor.service.switchboard import Switchboard
from softsensor.service.unit import Unit


class Changeover:
    """The lineup's configs are prepared. One that is the very object that runs leaves its unit untouched."""

    def __init__(
        self, fleet: Fleet, board: Switchboard, lineup: Lineup, ended: Callable[[asyncio.Task[None]], None]
    ) -> None:
        """`ended` is told of each connector that ends."""
        self._fleet, self._board, self._lineup, self._ended = fleet, board, lineup, ended
        self._pump, self._in_thread = board.pump, board.pump.threads.run
        running = {name: unit.config for name, unit in fleet.units.items()}
        self.changed = [one for name, one in lineup.configs.items() if one is not running.get(name)]
        self.gone = [one for name, one in running.items() if name not in lineup.configs]

    async def start(self, cause: Cause | None) -> None:
        """Before the pump runs. With a `cause` the units start afresh."""
        for config in self.changed:
            self._fleet.add(await self._built(config, cause))
        await self._in_thread(partial(self._fleet.settle, self.changed))
        await self._start_links()

    async def edit(self, config: Config) -> bool:
        """One unit that runs, while the others go on. Whether it needs other connectors."""
        async with self._pump.holding(config.name):
            before = self._fleet.units[config.name].config
            self._fleet.add(await self._built(config))
            if is_rewired := not wired_alike(before, config):
                self._board.bridge(before, config)
        return is_rewired

    async def rewire(self, new: Sequence[Config], on_swap: Callable[[], None]) -> None:
        """Add the `new` units, remove those that are gone, and replace connectors.

        Ticks wait while that last is done, so that a unit which shares a connection with an edited one loses none.
        """
        renamed = {config.source for config in self.gone}
        added = [await self._built(one, Cause.RENAMED if one.source in renamed else None) for one in new]
        async with self._pump.paused():
            old, were_up = self._board.links, self._board.links.names_up()
            try:
                await self._lineup.links.take_over(old)
                removed = [self._fleet.remove(config.name) for config in self.gone]
                for unit in added:
                    self._fleet.add(unit)
                on_swap()
                unsent = self._board.end_bridges()
                await self._start_links(old.units_in_session())
                await self._lineup.links.connected(were_up)
            finally:
                self._board.links = self._lineup.links
                await old.stop()
            for name, estimates in unsent.items():
                for estimate in estimates:
                    self._board.send(name, estimate)
        for unit in removed:
            await self._in_thread(unit.upkeep)

    async def _built(self, config: Config, cause: Cause | None = None) -> Unit:
        return await self._in_thread(partial(self._fleet.build, config, self._lineup.configs, cause))

    async def _start_links(self, covered: Container[str] = ()) -> None:
        links, units = self._lineup.links, self._fleet.units
        progress = await self._in_thread(lambda: {name: units[name].progress(time.time()) for name in links.waiting()})
        progress = {name: one and one._replace(is_covered=name in covered) for name, one in progress.items()}
        links.start(progress, self._ended)
