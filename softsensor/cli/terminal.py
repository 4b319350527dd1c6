"""Text, tables and progress in the terminal."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager

from rich import box
from rich.console import Console
from rich.table import Column, Table


def console() -> Console:
    """Markup is off, since names and tags come from users' files. It is wide, so that no table is cut short."""
    return Console(markup=False, highlight=False, emoji=False, soft_wrap=True, width=1000)


def print_table(texts: Sequence[str], numbers: Sequence[str], rows: Iterable[Iterable[str]]) -> None:
    """Under the headings of the columns of text, and then of those of numbers."""
    columns = *map(Column, texts), *(Column(heading, justify="right") for heading in numbers)
    table = Table(*columns, box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for row in rows:
        table.add_row(*row)
    console().print(table)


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
