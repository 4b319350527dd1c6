"""Keeps a second daemon out of a state_dir."""

import sqlite3
from pathlib import Path

from softsensor.errors import InputError
from softsensor.journal.layout import code_of

FILE_NAME = "lock"
_PATIENCE = 2.0  # s, for a daemon that is just leaving


def lock(state_dir: Path) -> sqlite3.Connection:
    """An open transaction on an empty database: a lock that works on every system and dies with its process."""
    path, held = state_dir / FILE_NAME, None
    try:
        state_dir.mkdir(parents=True, exist_ok=True)
        if path.exists() and path.stat().st_size:
            path.write_bytes(b"")
        held = sqlite3.connect(path, timeout=_PATIENCE, check_same_thread=False)
        held.executescript("PRAGMA journal_mode = OFF; BEGIN EXCLUSIVE")
    except (sqlite3.Error, OSError) as error:
        if held:
            held.close()
        if code_of(error) == sqlite3.SQLITE_BUSY:
            problem = "is in use by another daemon. Stop that one, or give this one another state_dir."
        else:
            problem = f"cannot be used ({getattr(error, 'strerror', error)}). Name a folder that you may write to."
        raise InputError(f"{state_dir}: {problem}") from None
    return held
