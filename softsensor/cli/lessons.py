"""What a learned unit has found, in the terminal."""

from collections.abc import Iterable, Sequence

from softsensor.cli.terminal import console, print_table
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
            name, *figures = (heading.lower() for heading in HEADINGS)
            print_table([name], figures, rows(lesson))
        for remark in lesson.remarks:
            out.print(remark)
    if any(lesson.influences for lesson in lessons):
        out.print(f"\n{LEGEND}")
