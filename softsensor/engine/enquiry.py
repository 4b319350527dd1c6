"""Questions about an engine's lab results. None of them changes anything."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

from softsensor.engine.history import History
from softsensor.engine.lab import WITHDRAWN, LabBook, LabSignal, Result
from softsensor.engine.tracker import Judged


class Filed(NamedTuple):
    signal: str
    sampled_at: float
    received_at: float
    value: float  # as it came, in the signal's unit
    verdict: str  # empty until a tick has judged it
    confirmed: bool


class Enquiry:
    def __init__(
        self,
        labs: Mapping[str, LabSignal],
        books: Sequence[LabBook],
        history: History,
        oldest: Callable[[], int],
    ) -> None:
        """`oldest` gives the first tick whose results can still be changed."""
        self._labs, self._books, self._history, self._oldest = labs, books, history, oldest
        self._names = {lab.measurement: name for name, lab in labs.items()}

    def results(self) -> list[Filed]:
        """Those of the window: the withdrawn ones first."""
        oldest, rows = self._oldest(), []
        for book in self._books:
            for one, verdict in (*dict.fromkeys(book.withdrawn, WITHDRAWN).items(), *book.in_force().items()):
                if book.tick_of(one) >= oldest:
                    name = self._names[one.measurement]
                    rows.append(Filed(name, one.sampled_at, one.received_at, one.as_read, verdict, one.confirmed))
        return rows

    def refusal(self, signal: str, value: float, sampled_at: float, quality: int) -> str:
        """Why a result would not be taken, such as "too_late". Empty if it would."""
        lab = self._labs[signal]
        result = Result(lab.measurement, sampled_at, sampled_at, value)
        return max(book.refusal(lab, result, quality, self._oldest()) for book in self._books)

    def judge(self, signal: str, value: float, sampled_at: float) -> Judged | None:
        """What would be made of it. None if there is no estimate for that time."""
        lab = self._labs[signal]
        judged = self._history.judge(Result(lab.measurement, sampled_at, sampled_at, lab.calibrated(value)))
        return judged if judged and math.isfinite(judged.predicted) else None
