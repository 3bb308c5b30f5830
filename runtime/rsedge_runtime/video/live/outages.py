"""Saying once that a source is away, and once that it is back."""

import time

from ...progress import log

STALL = 3.0  # seconds of silence after which a source counts as away


class LinkDownError(Exception):
    """The source isn't there now. Its argument says why, as a clause."""


class Outages:
    """Each line has the time of day, since a flight may have several.

    Args:
        signs: How many signs of life end one.
    """

    def __init__(self, name: str, signs: int = 1) -> None:
        self._name = name
        self._signs = signs
        self._signs_due = 0

    def down(self, reason: object) -> None:
        if not self._signs_due:
            log.warning("Waiting for %s, as %s (%s).", self._name, reason, time_of_day())
        self._signs_due = self._signs

    def up(self) -> None:
        if self._signs_due:
            self._signs_due -= 1
            if not self._signs_due:
                log.info("Receiving %s (%s).", self._name, time_of_day())


def time_of_day() -> str:
    return time.strftime("%H:%M:%S")
