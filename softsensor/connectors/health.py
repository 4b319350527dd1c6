"""Keeps a connector's Status, and logs each trouble once."""

import logging
from itertools import islice

from softsensor.connectors.base import Status
from softsensor.connectors.drops import Drop

log = logging.getLogger(__name__)

NOTICES_SHOWN = 3


class Health:
    def __init__(self, name: str) -> None:
        self.name = name
        self.status = Status(problem="not connected yet.")
        self._notices: dict[object, str] = {}
        self._logged_in_outage: set[str] = set()

    def connected(self, how: str = "") -> None:
        log.info("%s: connected%s.", self.name, how)
        self._logged_in_outage.clear()
        self.status.connected = True
        self.status.connections += 1
        self._show_notices()

    def disconnected(self, problem: str = "", *, trace: bool = False) -> None:
        """Attempts often fail in two ways by turns, so each way is logged once in an outage."""
        if problem and problem not in self._logged_in_outage:
            self._logged_in_outage.add(problem)
            log.warning("%s: %s", self.name, problem.removeprefix(f"{self.name}: "), exc_info=trace)
        self.status.connected, self.status.problem, self.status.clock_skew = False, problem, None

    def notice(self, subject: object, text: str) -> None:
        """What is amiss on a connection that otherwise works, such as a tag that is missing. Empty text clears it."""
        if self._notices.get(subject, "") == text:
            return
        if subject not in self._notices:
            log.warning("%s: %s", self.name, text)
        self._notices[subject] = text
        if not text:
            del self._notices[subject]
        self._show_notices()

    def forget_notices(self) -> None:
        self._notices.clear()

    def drop(self, reason: Drop, subject: str, detail: str) -> None:
        """Counts every drop, and logs the first of each kind. `subject` is a topic or a tag."""
        if not self.status.dropped[reason.value]:
            log.warning(
                "%s: dropped a message for %.200r: %s. Any more are only counted, as %s.",
                *(self.name, subject, detail, reason.value),
                exc_info=reason is Drop.INTERNAL_ERROR,
            )
        self.count(reason)

    def count(self, reason: Drop, drops: int = 1) -> None:
        """For drops that are logged in words of their own."""
        self.status.dropped[reason.value] += drops

    def _show_notices(self) -> None:
        if self.status.connected:
            shown, more = islice(self._notices.values(), NOTICES_SHOWN), len(self._notices) - NOTICES_SHOWN
            self.status.problem = " ".join(shown) + f" And {more} more." * (more > 0)
