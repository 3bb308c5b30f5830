"""Ctrl-C, SIGTERM and SIGHUP as exceptions, so that every `finally` runs.

An exception from a signal handler can get lost: Python drops one that is raised in a finaliser or
a weak reference's callback, and a library may turn it into an error of its own. So a timer raises
it again, until the command has ended.
"""

import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from queue import SimpleQueue

_ENDING = ("SIGINT", "SIGTERM", "SIGHUP")
_UNHANDLED = (signal.SIG_DFL, signal.default_int_handler)
_REPEAT_SECONDS = 0.25


class Terminated(BaseException):
    """Unwinds the stack as Ctrl-C does. Its argument is the signal."""


_STOPS = (KeyboardInterrupt, Terminated)


@contextmanager
def unwinding_on_signals() -> Iterator[None]:
    """A signal that is ignored, as under nohup, stays so. A second Ctrl-C cuts a clean-up short."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    received: list[int] = []

    def first(number: int, _frame: object) -> None:
        received.append(number)
        if len(received) == 1 and hasattr(signal, "setitimer"):
            undo.callback(signal.signal, signal.SIGALRM, signal.signal(signal.SIGALRM, again))
            undo.callback(signal.setitimer, signal.ITIMER_REAL, 0)
            signal.setitimer(signal.ITIMER_REAL, _REPEAT_SECONDS, _REPEAT_SECONDS)
        if number == signal.SIGINT or not _is_cleaning_up():
            raise _stop(number)

    def again(_number: int, _frame: object) -> None:
        if not _is_cleaning_up():
            raise _stop(received[0])

    with ExitStack() as undo:
        undo.enter_context(_dropping_stops_quietly())
        for number in (getattr(signal, name) for name in _ENDING if hasattr(signal, name)):
            if (before := signal.getsignal(number)) in _UNHANDLED:
                undo.callback(signal.signal, number, before)
                signal.signal(number, first)
        try:
            yield
        finally:
            if received and not isinstance(sys.exc_info()[1], _STOPS):
                raise _stop(received[0])


@contextmanager
def finishing_on_signals(stop: Callable[[], object]) -> Iterator[None]:
    """For a loop that `stop` ends from another thread, so that no result is cut in two.

    The first signal is raised only after the block. A second one acts at once, as usual.
    """
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    received: list[int] = []
    requests = SimpleQueue[bool]()  # which, unlike a lock, a signal's handler may use

    def first(number: int, _frame: object) -> None:
        received.append(number)
        handlers.close()
        requests.put(True)

    threading.Thread(target=lambda: requests.get() and stop(), daemon=True).start()
    try:
        with ExitStack() as handlers:
            for number in (getattr(signal, name) for name in _ENDING if hasattr(signal, name)):
                if (before := signal.getsignal(number)) not in (signal.SIG_IGN, None):
                    handlers.callback(signal.signal, number, before)
                    signal.signal(number, first)
            yield
    finally:
        requests.put(False)
        if received:
            raise _stop(received[0])


def _stop(number: int) -> BaseException:
    return KeyboardInterrupt() if number == signal.SIGINT else Terminated(number)


def _is_cleaning_up() -> bool:
    """Also while the clean-up handles an error of its own."""
    error = sys.exc_info()[1]
    while error is not None and not isinstance(error, _STOPS):
        error = error.__context__
    return error is not None


@contextmanager
def _dropping_stops_quietly() -> Iterator[None]:
    """Python prints a traceback of each exception that it drops."""
    before = sys.unraisablehook
    sys.unraisablehook = lambda x: None if isinstance(x.exc_value, _STOPS) else before(x)
    try:
        yield
    finally:
        sys.unraisablehook = before
