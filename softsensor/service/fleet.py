"""All the units of a daemon and their journals: the work that must stay off the event loop."""

import logging
import math
import time
from collections import Counter
from collections.abc import Collection, Iterable, Mapping, Sequence
from pathlib import Path

from softsensor.config.schema import Config
from softsensor.engine.audit import unused_settings
from softsensor.engine.compiled import fingerprint
from softsensor.engine.engine import Engine
from softsensor.errors import InputError
from softsensor.journal.layout import Cause
from softsensor.journal.store import Store
from softsensor.samples import Estimate
from softsensor.service.timings import Timings
from softsensor.service.unit import Arrival, Unit

log = logging.getLogger(__name__)

MOST_WATCHED = 32
"""Units whose signals are predicted for the page, at the price of a second step per tick and of memory."""

_UPKEEP_PER_TURN = 0.02  # s
_REMEMBERED_IN_ALL, _REMEMBERED_AT_LEAST = 50_000, 100  # samples; a broker resends at most 20,000 messages


class Fleet:
    """Works in one thread. Other threads may read snapshots and the status of journals."""

    def __init__(self, timings: Timings) -> None:
        self.units: dict[str, Unit] = {}
        self.stores: dict[Path, Store] = {}
        """It is replaced, never changed, so that any thread may walk it."""
        self.next_close = -math.inf
        self.last_progress: float | None = None
        """By the monotonic clock. One round may take minutes after a long outage."""
        self._timings, self._last_round = timings, -math.inf
        self._watched: list[str] = []  # the one that was looked at last comes first
        self._awaiting_upkeep: dict[str, Unit] = {}
        self.examining: dict[str, Unit] = {}
        self._prepared: dict[str, Engine] = {}  # by fingerprint; held, so that each model is built once
        self._failures: dict[Path, int] = {}  # of each store, when its units last caught up

    def prepare(self, config: Config) -> None:
        """All that can fail: build its model, and take hold of its journal. Raises InputError."""
        if (key := fingerprint(config)) not in self._prepared:
            self._prepared[key] = Engine(config)
        if config.state_dir and (folder := config.state_dir.resolve()) not in self.stores:
            try:
                self.stores = self.stores | {folder: Store(folder)}
            except InputError as error:
                raise config.error("state_dir", str(error)) from None

    def put(self, config: Config, running: Collection[str], cause: Cause | None = None) -> Unit:
        """Start a unit that is prepared, or edit it. `running` has the names of all, and `cause` starts it afresh."""
        unit = Unit(config, self.stores[config.state_dir.resolve()] if config.state_dir else None)
        if earlier := self._take_out(config.name):
            unit.succeed(earlier)
        else:
            unit.resume(max(_REMEMBERED_IN_ALL // len(running), _REMEMBERED_AT_LEAST), running, cause)
        self.units[config.name], self.next_close = unit, -math.inf
        if config.name not in self._watched and len(self._watched) < MOST_WATCHED:
            self._watched.append(config.name)
        self.last_progress = time.monotonic()
        return unit

    def watch(self, name: str) -> None:
        """In place of the unit that has gone longest without a look."""
        self._watched = [name, *(other for other in self._watched if other != name)][:MOST_WATCHED]

    def remove(self, name: str) -> None:
        self._watched = [other for other in self._watched if other != name]
        if unit := self._take_out(name):
            unit.upkeep()

    def settle(self, changed: Iterable[Config]) -> None:
        """After units have come and gone: commit, and let go of what none of them needs."""
        _log_unused_settings(changed)
        self._commit()
        sharing = Counter(unit.store for unit in self.units.values())
        for store in self.stores.values():
            if sharing[store]:
                store.share_among(sharing[store])
            else:
                store.close()
        self.stores, self._prepared = {folder: one for folder, one in self.stores.items() if sharing[one]}, {}

    def work(self, arrivals: Mapping[str, Sequence[Arrival]], now: float) -> list[tuple[str, Estimate]]:
        """One round. When it returns, the readings and the estimates are on disk, unless a journal has failed."""
        clock_is_due = now > self.next_close or now < self._last_round
        set_back, self._last_round = now < self._last_round, now
        estimates = []
        for name in self.units if clock_is_due else arrivals:
            if (unit := self.units.get(name)) and (name in arrivals or now > unit.next_close or set_back):
                estimates += [(name, estimate) for estimate in self._step(unit, arrivals.get(name, ()), now)]
        if clock_is_due:
            self.next_close = min((unit.next_close for unit in self.units.values()), default=math.inf)
        self._commit()
        return estimates

    @property
    def needs_upkeep(self) -> bool:
        failed = (store.failures != self._failures.get(folder, 0) for folder, store in self.stores.items())
        return bool(self._awaiting_upkeep) or any(failed)

    def upkeep(self) -> None:
        """Checkpoints, retention and mending, a little at a time."""
        for folder, store in self.stores.items():
            if store.failures != self._failures.get(folder, 0) and (store.is_open or store.reopen()):
                self._failures[folder] = store.failures
                for unit in (unit for unit in self.units.values() if unit.store is store):
                    unit.catch_up_journal()
        deadline = time.monotonic() + _UPKEEP_PER_TURN
        while self._awaiting_upkeep and time.monotonic() < deadline:
            self._awaiting_upkeep.pop(next(iter(self._awaiting_upkeep))).upkeep()
        self._commit()

    def work_ahead(self) -> None:
        """Diagnoses, a little at a time. One is finished before the next begins, since each takes memory."""
        deadline = time.monotonic() + _UPKEEP_PER_TURN
        while self.examining and time.monotonic() < deadline:
            name, unit = next(iter(self.examining.items()))
            unit.work_ahead()
            if not unit.is_examining:
                del self.examining[name]

    def close(self) -> None:
        """Checkpoints make the next start quick."""
        for unit in self.units.values():
            unit.upkeep()
        self._commit()
        for store in self.stores.values():
            store.close()

    def _take_out(self, name: str) -> Unit | None:
        self._awaiting_upkeep.pop(name, None)
        self.examining.pop(name, None)
        return self.units.pop(name, None)

    def _step(self, unit: Unit, arrivals: Sequence[Arrival], now: float) -> list[Estimate]:
        began, unit.is_watched = time.perf_counter(), unit.config.name in self._watched
        if estimates := unit.work(arrivals, now):
            self._timings.step.observe((time.perf_counter() - began) / len(estimates))
        if unit.is_examining:
            self.examining[unit.config.name] = unit
        if unit.needs_upkeep:
            self._awaiting_upkeep[unit.config.name] = unit
        self.last_progress = time.monotonic()
        return estimates

    def _commit(self) -> None:
        for store in self.stores.values():
            store.commit()
        self.last_progress = time.monotonic()


def _log_unused_settings(configs: Iterable[Config]) -> None:
    """Once for all the units that share one."""
    units = dict[str, list[str]]()
    for config in configs:
        for sentence in unused_settings(config):
            units.setdefault(sentence, []).append(config.name)
    for sentence, (first, *others) in units.items():
        log.warning("%s: %s", f"{first} and {len(others)} more" if others else first, sentence)
