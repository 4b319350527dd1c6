"""The files that `run` was given."""

import logging
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path

from softsensor.config.load import example_names
from softsensor.config.schema import Config
from softsensor.errors import InputError

log = logging.getLogger(__name__)

Stamp = tuple[int, int, int] | None


class Roster:
    def __init__(self, names: Sequence[str], open_config: Callable[[str], Config]) -> None:
        """`names` are files, folders of them, or bundled examples."""
        self._names, self._open = names, open_config

    def stamps(self) -> dict[str, Stamp]:
        """Each file as of now, with what changes when it is saved. Raises InputError."""
        return {file: _stamp(file) for name in self._names for file in _files(name)}

    def load(self, file: str) -> Config | InputError:
        try:
            return self._open(file)
        except Exception as error:
            return as_refusal(file, error)


def as_refusal(file: str, error: Exception) -> InputError:
    """Whatever one file brings about, the units that run must go on."""
    if isinstance(error, InputError):
        return error
    log.error("%s: has met an internal error.", file, exc_info=error)
    return InputError(f"{file}: has met an internal error ({type(error).__name__}). The daemon's log has more.")


def _files(name: str) -> list[str]:
    files = sorted(str(file) for file in Path(name).glob("*.toml"))
    if not files and Path(name).is_dir() and name not in example_names():
        raise InputError(f"{name}: this folder has no .toml file. Name a config, or a folder of them.")
    return files or [name]


def _stamp(file: str) -> Stamp:
    with suppress(OSError):
        status = Path(file).stat()
        return status.st_mtime_ns, status.st_ctime_ns, status.st_size
    return None
