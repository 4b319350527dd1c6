"""What a learned unit has found, in the terminal."""

from collections.abc import Iterable, Sequence

from rich import box
from rich.table import Column, Table

from softsensor.cli.terminal import console
from softsensor.observers.learned.lesson import Lesson
from softsensor.replay.lessons import HEADINGS, LEGEND, rows


def print_verdicts(lessons: Iterable[Lesson]) -> None:
    """Those that fall short come first."""
    for lesson in sorted(lessons, key=lambda one: one.is_useful):
        console().print(lesson.verdict, style="bold")


def print_influences(lessons: Sequence[Lesson]) -> None:
    out = console()
    for lesson in lessons:
        if lesson.influences or lesson.remarks:
            out.print(f"\nWhat {lesson.name} depends on")
        if lesson.influences:
            columns = (Column(one.lower(), justify="right" if i else "left") for i, one in enumerate(HEADINGS))
            table = Table(*columns, box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
            for row in rows(lesson):
                table.add_row(*row)
            out.print(table)
        for remark in lesson.remarks:
            out.print(remark)
    if any(lesson.influences for lesson in lessons):
        out.print(f"\n{LEGEND}")
