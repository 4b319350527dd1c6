"""A stack on disk, for what a long run has too much of to keep in memory."""

import pickle
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Generic, TypeVar

from softsensor.errors import InputError

Item = TypeVar("Item")


class Spool(Generic[Item]):
    """Its file has no name, so nothing else can write what is unpickled here, and nothing is left behind."""

    def __init__(self) -> None:
        with _on_disk():
            self._file = tempfile.TemporaryFile(buffering=0)  # noqa: SIM115
        self._starts: list[int] = []

    def __len__(self) -> int:
        return len(self._starts)

    def push(self, item: Item) -> None:
        with _on_disk():
            self._starts.append(self._file.seek(0, 2))
            data = memoryview(pickle.dumps(item, pickle.HIGHEST_PROTOCOL))
            while data:
                data = data[self._file.write(data) :]

    def pop(self) -> Item:
        with _on_disk():
            start = self._file.seek(self._starts.pop())
            item: Item = pickle.loads(self._file.readall())
            self._file.truncate(start)
        return item

    def close(self) -> None:
        self._file.close()


@contextmanager
def _on_disk() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(
            f"a temporary file cannot be written ({error.strerror}). Free some space, or set TMPDIR to another disk."
        ) from None
