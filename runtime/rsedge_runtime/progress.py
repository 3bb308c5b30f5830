"""Progress bars with the time left. They show when the `rsedge` logger shows INFO."""

import logging
import sys
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING, Any, TypeVar

if TYPE_CHECKING:
    from tqdm import tqdm

Item = TypeVar("Item")

log = logging.getLogger("rsedge")


def bar(description: str, total: int | None, unit: str | None, done: int = 0) -> "tqdm[Any]":
    """A bar on stderr. With no `unit` it shows shares and times only."""
    from tqdm import tqdm  # slow to import

    # In a log file, each redraw stays: draw rarely there, and not at all for short work.
    terminal = sys.stderr.isatty()
    return tqdm(
        desc=description,
        total=total,
        initial=done,
        unit=unit or "",
        bar_format=None if unit else "{l_bar}{bar}| [{elapsed}<{remaining}]",
        leave=False,
        dynamic_ncols=True,
        smoothing=0.05,
        mininterval=0.2 if terminal else 15,
        maxinterval=30,
        delay=0.5 if terminal else 15,
        disable=not log.isEnabledFor(logging.INFO),
    )


def track(
    items: Iterable[Item], description: str, total: int | None, unit: str = "image"
) -> Iterator[Item]:
    with bar(description, total, unit) as progress:
        for item in items:
            yield item
            progress.update()
