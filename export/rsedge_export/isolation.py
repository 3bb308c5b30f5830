"""Native work in a process of its own, so that a crash in ONNX's libraries is an error here."""

import ctypes
import logging
import multiprocessing
import os
import signal
import sys
import threading
import traceback
import warnings
from collections.abc import Callable
from contextlib import suppress
from multiprocessing.connection import Connection
from multiprocessing.process import BaseProcess
from typing import TypeVar, cast

from tqdm import tqdm

from rsedge_export.errors import ExportError
from rsedge_runtime import RsedgeError
from rsedge_runtime.errors import first_line
from rsedge_runtime.progress import log

Result = TypeVar("Result")

# A process that is not forked would import the user's main script again. Only Linux forks safely.
_FORKS = sys.platform == "linux"
_PR_SET_PDEATHSIG = 1
_parent: Connection | None = None  # in the child


def isolated(step: str, work: Callable[[], Result]) -> Result:
    """The result of `work`, which must not compute with PyTorch: its threads don't survive a fork.

    A crash is blamed on `step`, or on a later one that `work` has logged or given to `name_step`.
    """
    if not _FORKS or _parent is not None:
        return work()
    context = multiprocessing.get_context("fork")
    ours, theirs = context.Pipe(duplex=False)
    child = context.Process(target=_serve, args=(work, theirs, os.getpid()), daemon=False)
    outcome = None
    try:
        _start(child)
        theirs.close()
        with suppress(EOFError, OSError):
            while outcome is None:
                message = ours.recv()
                if isinstance(message, logging.LogRecord):
                    if message.levelno == logging.INFO:
                        step = message.getMessage()
                    if logging.getLogger(message.name).isEnabledFor(message.levelno):
                        log.handle(message)
                elif isinstance(message, str):
                    step = message
                else:
                    outcome = message
    finally:
        if child.pid is not None:
            child.kill()
            child.join()
        ours.close()
    if outcome is None:
        # A program that ignores SIGCHLD gets no exit status.
        raise ExportError(_crash(step.rstrip("."), child.exitcode or 0))
    result, error = outcome
    if error is not None:
        raise error
    return cast(Result, result)


def name_step(step: str) -> None:
    """For a step that is not worth a line in the log."""
    if _parent is not None:
        _parent.send(step)


def _start(child: BaseProcess) -> None:
    # A pool's worker may have no children, lest it leave orphans. This one dies with its parent.
    current = multiprocessing.current_process()
    was_daemon = current.daemon
    # The child keeps Ctrl-C blocked. The parent gets it too, and ends the child.
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
    try:
        current.daemon = False
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DeprecationWarning)  # of threads, which it leaves alone
            child.start()
    finally:
        current.daemon = was_daemon
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)


def _serve(work: Callable[[], object], parent: Connection, parent_id: int) -> None:
    class Forward(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            # Its arguments may not survive pickling.
            record.msg = self.format(record)
            record.args = None
            record.exc_info = None
            parent.send(record)

    global _parent
    _parent = parent
    ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
    tqdm.set_lock(threading.RLock())
    log.handlers = [Forward()]
    log.propagate = False
    if not log.isEnabledFor(logging.INFO):  # the steps are needed, and the bars are not
        log.parent = logging.Logger("steps", logging.INFO)
        log.setLevel(logging.NOTSET)
        log._cache.clear()  # type: ignore[attr-defined]
    if os.getppid() == parent_id:
        parent.send(_outcome(work))


def _outcome(work: Callable[[], object]) -> tuple[object, Exception | None]:
    try:
        return work(), None
    except (RsedgeError, OSError, MemoryError) as error:
        log.debug("%s", traceback.format_exc().rstrip())
        return None, error
    except Exception as error:  # which may not survive pickling
        return None, RuntimeError(f"{first_line(error)}\n\n{traceback.format_exc()}")


def _crash(step: str, status: int) -> str:
    if status == -signal.SIGKILL:
        return (
            f'Export was killed at the step "{step}", most likely for want of memory. Nothing was '
            "written. Give fewer scenes, or use a machine with more memory."
        )
    cause = signal.strsignal(-status) if status < 0 else f"exit status {status}"
    return (
        f'ONNX Runtime or ONNX crashed ({cause}) at the step "{step}". Nothing was written. Leave '
        "that precision out of `precisions`, or try another release of onnxruntime."
    )
