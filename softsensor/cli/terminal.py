"""Text and progress in the terminal."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console


def console() -> Console:
    """Markup is off, since names and tags come from users' files. It is wide, so that no table is cut short."""
    return Console(markup=False, highlight=False, emoji=False, soft_wrap=True, width=1000)


@contextmanager
def progress_bar(title: str) -> Iterator[Callable[[float], None]]:
    """Shown on standard error, and only on a terminal."""
    errors = Console(stderr=True)
    if not errors.is_terminal:
        yield lambda share: None
        return
    from rich.progress import Progress

    with Progress(console=errors, transient=True) as display:
        task = display.add_task(title, total=1.0)
        yield lambda share: display.update(task, completed=share)
