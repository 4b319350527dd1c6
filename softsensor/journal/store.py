"""The journal's file, held by one daemon. Nothing that goes wrong with it stops estimation."""

import logging
import os
import sqlite3
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import NamedTuple, TypeVar

from softsensor.errors import InputError, joined
from softsensor.journal import lock
from softsensor.journal.layout import FILE_NAME, Cause, code_of, format_of, is_damage, migrate
from softsensor.journal.reader import JournalReader
from softsensor.journal.salvage import salvage

log = logging.getLogger(__name__)

T = TypeVar("T")

RETRY = 5.0  # s between attempts on a journal that failed
_RETRY_OF_SALVAGE = 600.0  # s, since each attempt fills the disk
_LARGEST_CHECKED = 100e6  # bytes; checking a larger file would hold up the start
_CACHE_PER_UNIT = 32  # KiB: the pages that a unit appends to
_SUFFIXES = ("-wal", "-shm", "")


class JournalStatus(NamedTuple):
    state_dir: Path
    problem: str  # empty while all is being written
    failures: int
    size: int  # bytes


class Store:
    """After a failure it ignores writes until `reopen` succeeds. All but `status` is for one thread."""

    def __init__(self, state_dir: Path) -> None:
        """Raises InputError if the folder cannot be used, or another daemon has it."""
        self.state_dir, self._path, self._units = state_dir, state_dir / FILE_NAME, 1
        self.loss: Cause | None = None
        """Why a unit that has no record may have had one."""
        self._problem, self._failures, self._retry_at = "", 0, 0.0
        self._connection: sqlite3.Connection | None = None
        was_used = os.path.exists(state_dir / lock.FILE_NAME) or os.path.exists(self._path)  # noqa: PTH110
        self._lock = lock.lock(state_dir)
        try:
            self._open_at_start(was_used)
        except InputError:
            self.close()
            raise

    @property
    def is_open(self) -> bool:
        return self._connection is not None

    def status(self) -> JournalStatus:
        return JournalStatus(self.state_dir, self._problem, self._failures, self._size())

    def share_among(self, units: int) -> None:
        self._units = units
        self.write(self._cache_size, ())

    @contextmanager
    def reading(self) -> Iterator[JournalReader]:
        """Needs `is_open`. A failure of the file ends the block quietly."""
        assert self._connection
        try:
            yield JournalReader(self._connection)
        except sqlite3.Error as error:
            self._fail(error)

    def read(self, job: Callable[[JournalReader], T]) -> T | None:
        """Also from a journal that cannot be written, or has to be salvaged first. None if there is no way."""
        for _ in range(2):
            if self.is_open or self.reopen():
                with self.reading() as journal:
                    return job(journal)
        # On a full disk there is no room for the shared index, which one that has the file to itself does not need.
        for mode, locking in (("ro", "NORMAL"), ("rw", "EXCLUSIVE")):
            address = f"{self._path.absolute().as_uri()}?mode={mode}"
            with suppress(sqlite3.Error), closing(sqlite3.connect(address, uri=True)) as connection:
                connection.executescript(f"PRAGMA locking_mode = {locking}; PRAGMA query_only = ON")
                format_of(connection, self._path)
                return job(JournalReader(connection))
        return None

    def write(self, sql: str, row: Sequence[object]) -> int:
        """Returns the id of the last new row. The change lasts only after `commit`."""
        try:
            if self._connection:
                return self._connection.execute(sql, row).lastrowid or 0
        except sqlite3.Error as error:
            self._fail(error)
        return 0

    def commit(self) -> None:
        if not (self._connection and self._connection.in_transaction):
            return
        try:
            self._connection.commit()
            self._path.stat()  # SQLite would go on writing to a file that somebody has deleted
        except (sqlite3.Error, OSError) as error:
            self._fail(error)
        else:
            if self._problem:
                log.info("%s: is being written again.", self._path)
            self._problem = ""

    def reopen(self) -> bool:
        """Whether a failed journal has just been opened again. Its units must then begin new segments."""
        if self._connection or time.monotonic() < self._retry_at:
            return False
        try:
            self._open()
        except (sqlite3.Error, OSError, InputError) as error:
            self._fail(error)
        return self.is_open

    @property
    def failures(self) -> int:
        """A segment that began before the last of them cannot be added to."""
        return self._failures

    def close(self) -> None:
        self._disconnect()
        self._lock.close()

    def _open_at_start(self, was_used: bool) -> None:
        emptied = was_used and not (self._path.exists() and self._path.stat().st_size)
        try:
            if self._open().execute(_ALL_DELETED).fetchone():
                emptied = True
        except (sqlite3.Error, OSError) as error:
            if code_of(error) in (sqlite3.SQLITE_READONLY, sqlite3.SQLITE_CANTOPEN):
                raise InputError(f"{self._path}: cannot be written ({error}). Check its owner and mode.") from None
            self._fail(error)
            self.reopen()
        if emptied:
            log.error("%s: was emptied or deleted, although a daemon has run here. A new one begins.", self._path)
            self.loss = Cause.EMPTIED_JOURNAL

    def _open(self) -> sqlite3.Connection:
        self._connection = connection = sqlite3.connect(self._path, timeout=0.2)
        found = format_of(connection, self._path)
        if found and self._path.stat().st_size < _LARGEST_CHECKED:
            _check(connection)
        connection.executescript(
            f"""PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; PRAGMA foreign_keys = ON;
                PRAGMA secure_delete = OFF; PRAGMA journal_size_limit = {32 << 20}; {self._cache_size}"""
        )
        migrate(connection, found)
        return connection

    @property
    def _cache_size(self) -> str:
        return f"PRAGMA cache_size = -{128 + _CACHE_PER_UNIT * self._units}"

    def _fail(self, error: Exception) -> None:
        self._disconnect()
        self._failures += 1
        self._retry_at = time.monotonic() + RETRY
        if is_damage(error):
            try:
                self._replace(error)
            except (sqlite3.Error, OSError):  # there is no room; or Windows moves no file that a reader has open
                self._retry_at = time.monotonic() + _RETRY_OF_SALVAGE
            else:
                return
        if not self._problem:
            log.error("%s: cannot be written (%s). Estimation goes on, but is not recorded.", self._path, error)
        self._problem = f"cannot be written ({error})"

    def _replace(self, error: Exception) -> None:
        """With what can be salvaged. The damaged file is kept."""
        partial = self._path.with_name("salvaged.partial")
        kept = f"damaged-{time.strftime('%Y%m%dT%H%M%SZ', time.gmtime())}-{self._failures}.sqlite"
        try:
            partial.unlink(missing_ok=True)
            lost = salvage(self._path, partial)
            for file, suffix in zip(self._files(), _SUFFIXES, strict=True):
                if file.exists():
                    file.rename(file.with_name(kept + suffix))
            partial.rename(self._path)
        finally:
            partial.unlink(missing_ok=True)
        outcome = f"all that could be read, but lacks some or all {joined(lost)}" if lost else "all its rows"
        log.error("%s: is damaged (%s). It is kept as %s. A new one has %s.", self._path, error, kept, outcome)
        if self.loss != Cause.DAMAGED_JOURNAL:  # a disk that damages every file is not worth hurrying for
            self.loss, self._retry_at = Cause.DAMAGED_JOURNAL, 0.0
        self._problem = "was damaged"

    def _disconnect(self) -> None:
        if self._connection:
            self._connection.close()
        self._connection = None

    def _files(self) -> list[Path]:
        return [self._path.with_name(FILE_NAME + suffix) for suffix in _SUFFIXES]

    def _size(self) -> int:
        size = 0
        for file in self._files():
            with suppress(OSError):
                size += file.stat().st_size
        return size


_ALL_DELETED = "SELECT 1 FROM sqlite_sequence WHERE name = 'segments' AND NOT EXISTS (SELECT 1 FROM segments)"


def _check(connection: sqlite3.Connection) -> None:
    if connection.execute("PRAGMA quick_check(1)").fetchone() != ("ok",):
        error = sqlite3.DatabaseError("it fails SQLite's check")
        error.sqlite_errorcode = sqlite3.SQLITE_CORRUPT
        raise error
