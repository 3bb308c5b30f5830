"""Measuring in a fresh process, so that load time and peak memory are one case's own."""

import os
import pickle
import subprocess
import sys
from collections.abc import Callable
from typing import TypeVar, cast

from ..errors import RsedgeError
from ..progress import log
from .measure import Case

Figures = TypeVar("Figures")


def in_fresh_process(measure: Callable[[Case], Figures], case: Case) -> Figures:
    # Not multiprocessing, which would import the caller's main script, and torch with it.
    process = subprocess.run(
        [sys.executable, "-c", f"from {__name__} import serve; serve()"],
        input=pickle.dumps((measure, case)),
        capture_output=True,
        env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)},
        check=False,
    )
    if process.returncode:
        last_words = process.stderr.decode(errors="replace").strip().rpartition("\n")[2]
        raise RsedgeError(
            f"Measuring {case.precision} at batch size {case.batch_size} failed "
            f"({last_words or f'exit status {process.returncode}'}). "
            "If memory ran out, try a smaller --batch-size."
        )
    for line in process.stderr.decode(errors="replace").splitlines():
        log.warning("%s", line)
    if isinstance(outcome := pickle.loads(process.stdout), RsedgeError):
        raise outcome
    return cast(Figures, outcome)


def serve() -> None:
    """The other end: a case on stdin, its result or error on stdout."""
    with os.fdopen(os.dup(1), "wb") as channel:
        os.dup2(2, 1)  # libraries print to stdout
        measure, case = pickle.load(sys.stdin.buffer)
        try:
            outcome = measure(case)
        except RsedgeError as error:
            outcome = error
        pickle.dump(outcome, channel)
