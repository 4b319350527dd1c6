"""Files that a command writes: never over an input, and into place only when whole."""

import os
import secrets
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from softsensor.errors import InputError


def check_target(target: Path, inputs: Iterable[Path]) -> None:
    """Refuse a file that cannot be written, or that would replace an input, before any work is done."""
    if target.is_dir():
        raise InputError(f"{target}: is a folder. Give a file's name.")
    if not target.absolute().parent.is_dir():
        raise InputError(f"{target}: its folder does not exist. Create it, or choose another.")
    for path in inputs:
        if path.exists() and target.exists():
            within = path.is_dir() and ".sqlite" in target.name and path.resolve() in target.resolve().parents
            if within or target.samefile(path):
                raise InputError(f"{target}: is one of the inputs, and would be overwritten. Choose another name.")


@contextmanager
def replacing(target: Path) -> Iterator[Path]:
    """A path to write to. It becomes `target` if the block ends well, and vanishes otherwise."""
    try:
        if target.exists() and not target.is_file():  # a device or a pipe cannot be swapped
            yield target
            return
        target = target.resolve()
        # Not by tempfile: its folders are private, and on Windows a file keeps that when it is moved out.
        (folder := target.with_name(f".{target.name}.{secrets.token_hex(4)}")).mkdir()
        try:
            partial = folder / target.name
            yield partial
            with partial.open("rb+") as written:
                os.fsync(written.fileno())
            partial.replace(target)
        finally:
            shutil.rmtree(folder, ignore_errors=True)
    except OSError as error:
        raise InputError(
            f"{target}: cannot be written ({error.strerror or error}). "
            "Check its permissions and the free space, and close it if another program has it open."
        ) from None
