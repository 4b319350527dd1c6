"""Connections to the journal's file, for the daemon that holds it."""

import sqlite3
from collections.abc import Callable
from contextlib import closing
from pathlib import Path
from typing import TypeVar

from softsensor.journal.layout import format_of, migrate, uri_of
from softsensor.journal.reader import JournalReader

T = TypeVar("T")

LOCK_WAIT = 2.0  # s for another program's lock, which is as long as a tick may be late
_LARGEST_CHECKED = 100e6  # bytes; checking a larger file would hold up the start
_CACHE = 512  # KiB; the system's own cache serves nearly as well


def open_to_write(path: Path) -> sqlite3.Connection:
    """Checked, and in the present format. Raises sqlite3.Error, OSError or InputError."""
    connection = sqlite3.connect(path, timeout=LOCK_WAIT, check_same_thread=False)
    try:
        found = format_of(connection, path)
        if found and path.stat().st_size < _LARGEST_CHECKED:
            _check(connection)
        connection.executescript(
            f"""PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; PRAGMA foreign_keys = ON;
                PRAGMA secure_delete = OFF; PRAGMA journal_size_limit = {32 << 20}; PRAGMA cache_size = -{_CACHE}"""
        )
        migrate(connection, found)
    except BaseException:
        connection.close()
        raise
    return connection


def read_once(path: Path, job: Callable[[JournalReader], T], *, alone: bool = False) -> T:
    """One that has the file to itself needs no shared index, for which a full disk has no room."""
    mode, locking = ("rw", "EXCLUSIVE") if alone else ("ro", "NORMAL")
    with closing(sqlite3.connect(f"{uri_of(path.absolute())}?mode={mode}", uri=True)) as connection:
        connection.executescript(f"PRAGMA locking_mode = {locking}; PRAGMA query_only = ON")
        format_of(connection, path)
        return job(JournalReader(connection))


def _check(connection: sqlite3.Connection) -> None:
    if connection.execute("PRAGMA quick_check(1)").fetchone() != ("ok",):
        error = sqlite3.DatabaseError("it fails SQLite's check")
        error.sqlite_errorcode = sqlite3.SQLITE_CORRUPT
        raise error
