"""How long a run will take, from its first steps."""

import time

from rsedge_runtime.progress import log

_TIMED_STEPS = 4


class Forecast:
    def __init__(self, work: int, steps_an_epoch: int) -> None:
        self._work = work
        self._steps = min(_TIMED_STEPS, steps_an_epoch)
        self._marks: list[float] = []

    def step(self, work: int) -> None:
        """Call it after each step. The first is not timed: it sets up kernels and memory."""
        if len(self._marks) < self._steps:
            self._marks.append(time.monotonic())
            if len(self._marks) == self._steps > 1:
                seconds = (self._marks[-1] - self._marks[0]) / (self._steps - 1)
                log.info("That will take %s.", in_words(seconds * self._work / work))


def in_words(seconds: float) -> str:
    if seconds < 90:
        return "a minute or less"
    minutes = seconds / 60
    return f"about {minutes:.0f} minutes" if minutes < 90 else f"about {minutes / 60:.1f} hours"
