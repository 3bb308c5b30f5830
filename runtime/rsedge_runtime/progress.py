"""The `rsedge` logger, and progress bars. Unless a program asks for them, both are silent."""

import logging
import sys
import time
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from importlib import import_module
from typing import TYPE_CHECKING, Any, TypeVar

from .redaction import redact_record

if TYPE_CHECKING:
    from tqdm import tqdm

Item = TypeVar("Item")

_PATIENCE_SECONDS = 0.25

log = logging.getLogger("rsedge")
log.addHandler(logging.NullHandler())
log.addFilter(redact_record)


def shows_progress() -> bool:
    """By the logger's own level: a program that logs INFO in general has not asked for bars."""
    has_stderr = sys.stderr is not None and not getattr(sys.stderr, "closed", False)
    return has_stderr and logging.NOTSET < log.level <= logging.INFO


def bar(description: str, total: int | None, unit: str | None, done: int = 0) -> "tqdm[Any]":
    """A bar on stderr. With no `unit` it shows shares and times only."""
    from tqdm import tqdm  # slow to import

    # In a log file, each redraw stays: draw rarely there, and not at all for short work.
    shown = shows_progress()
    terminal = shown and getattr(sys.stderr, "isatty", bool)()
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
        disable=not shown,
    )


def track(
    items: Iterable[Item], description: str, total: int | None, unit: str = "image"
) -> Iterator[Item]:
    """The bar is made only once the work has taken a while, as tqdm is slow to import."""
    items = iter(items)
    due = time.monotonic() + _PATIENCE_SECONDS
    for done, item in enumerate(items, 1):  # noqa: B007
        yield item
        if time.monotonic() >= due and shows_progress():
            break
    else:
        return
    with bar(description, total, unit, done) as progress:
        for item in items:
            yield item
            progress.update()


@contextmanager
def hub_progress() -> Iterator[None]:
    """The Hugging Face hub's client draws its bars only where rsedge would draw its own."""
    bars = import_module("huggingface_hub.utils.tqdm")
    hide = not shows_progress() and not bars.are_progress_bars_disabled()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # that an environment variable has the last word
        if hide:
            bars.disable_progress_bars()
    try:
        yield
    finally:
        if hide:
            bars.enable_progress_bars()


@contextmanager
def quiet_transformers() -> Iterator[Any]:
    """Yields that library, which would otherwise print bars and reports."""
    library = import_module("transformers")
    switches = library.utils.logging
    level, had_bars = switches.get_verbosity(), switches.is_progress_bar_enabled()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        switches.set_verbosity(switches.CRITICAL)
        switches.disable_progress_bar()
        try:
            yield library
        finally:
            switches.set_verbosity(level)
            if had_bars:
                switches.enable_progress_bar()
