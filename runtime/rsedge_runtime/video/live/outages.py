"""Saying once that a source is away, and once that it is back."""

import time

from ...progress import log

STALL = 3.0  # seconds of silence after which a source counts as away


class LinkDownError(Exception):
    """The source isn't there now. Its argument says why, as a clause."""


class Outages:
    """Each line has the time of day, since a flight may have several."""

    def __init__(self, name: str) -> None:
        self._name = name
        self._is_down = False

    def down(self, reason: object) -> None:
        if not self._is_down:
            self._is_down = True
            log.warning("Waiting for %s since %s, as %s.", self._name, time_of_day(), reason)

    def up(self) -> None:
        if self._is_down:
            self._is_down = False
            log.info("Receiving %s since %s.", self._name, time_of_day())


def time_of_day() -> str:
    return time.strftime("%H:%M:%S")
