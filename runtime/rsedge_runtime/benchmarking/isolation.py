"""Measuring in a fresh process, so that load time and peak memory are one case's own."""

import logging
import os
import pickle
import signal
import subprocess
import sys
import tempfile
import traceback
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from threading import Thread
from typing import IO, TypeVar, cast

import numpy as np

from ..errors import RsedgeError
from ..progress import log
from .case import Case

Figures = TypeVar("Figures")

# Not multiprocessing, which would import the caller's main script, and torch with it. This finds
# the runtime by its folder, wherever that was copied to, and imports nothing from around it.
_START = """
import sys
sys.path[:] = [entry for entry in sys.path if entry]
from importlib import import_module, machinery, util
parent, package, module = sys.argv[1:]
outer = package
while outer := outer.rpartition(".")[0]:
    sys.modules[outer] = type(sys)(outer)
spec = machinery.PathFinder.find_spec(package, [parent])
sys.modules[package] = util.module_from_spec(spec)
spec.loader.exec_module(sys.modules[package])
import_module(module).serve()
"""


def in_fresh_process(measure: Callable[[Case], Figures], case: Case) -> Figures:
    request = pickle.dumps((measure, case, log.getEffectiveLevel()))
    with tempfile.TemporaryFile() as printed:
        status, answer = _run(request, printed)
        printed.seek(0)
        lines = printed.read().decode(errors="replace").strip().splitlines()
    for line in lines:
        log.log(logging.DEBUG if status else logging.WARNING, "%s", line)
    if status:
        cause = lines[-1] if lines else f"exit status {status}"
        raise RsedgeError(
            f"Measuring {case.running.precision} at batch size {case.batch_size} failed "
            f"({cause}). If memory ran out, try smaller `batch_sizes`."
        )
    outcome, messages = pickle.loads(answer)
    for level, message in messages:
        log.log(level, "%s", message)
    if isinstance(outcome, RsedgeError):
        raise outcome
    return cast(Figures, outcome)


def serve() -> None:
    """The other end: a case on stdin, and its result or error on stdout."""
    messages: list[tuple[int, str]] = []

    class Collector(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            messages.append((record.levelno, record.getMessage()))

    with os.fdopen(os.dup(1), "wb") as channel:
        os.dup2(2, 1)  # libraries print to stdout
        measure, case, level = pickle.load(sys.stdin.buffer)
        Thread(target=_end_with_parent, daemon=True).start()
        log.addHandler(Collector())
        log.setLevel(level if level <= logging.DEBUG else logging.WARNING)
        try:
            outcome = measure(case)
        except RsedgeError as error:
            log.debug("%s", traceback.format_exc().rstrip())
            outcome = error
        pickle.dump((outcome, messages), channel)


def _run(request: bytes, printed: IO[bytes]) -> tuple[int, bytes]:
    parent_folder = Path(__file__).parents[2]
    package = __name__.rsplit(".", 2)[0]
    with subprocess.Popen(
        [sys.executable, "-c", _START, str(parent_folder), package, __name__],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=printed,
        env=os.environ | {"PYTHONPATH": os.pathsep.join(_import_path())},
        start_new_session=True,  # so that what it starts, such as tegrastats, ends with it
    ) as process:
        assert process.stdin is not None
        assert process.stdout is not None
        try:
            with suppress(BrokenPipeError):  # its status and its last words say more
                unsent = memoryview(request)
                while unsent:
                    unsent = unsent[os.write(process.stdin.fileno(), unsent) :]
            answer = process.stdout.read()
            return process.wait(), answer
        finally:
            _kill_group(process.pid)
            process.kill()
            process.wait()


def _import_path() -> list[str]:
    """This process's, without the current folder, unless the libraries are installed in it."""
    here = Path.cwd().resolve()
    libraries = Path(np.__file__).resolve().parents[1]
    kept = [entry for entry in map(str, sys.path) if Path(entry).resolve() != here]
    if here == libraries:
        kept.append(str(here))
    return kept


def _end_with_parent() -> None:
    """The parent holds stdin open for as long as it lives, however it dies."""
    os.read(0, 1)
    _kill_group(os.getpid())
    os._exit(1)


def _kill_group(leader: int) -> None:
    if sys.platform != "win32":
        with suppress(OSError):
            os.killpg(leader, signal.SIGKILL)
