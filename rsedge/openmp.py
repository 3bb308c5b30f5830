"""Keeping PyTorch's threads from spinning on cores that other processes need."""

import ctypes
import os
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager

import torch


@contextmanager
def short_spins() -> Iterator[None]:
    """Make OpenMP's threads sleep soon when they wait for each other.

    By default they spin for milliseconds, also for a thread that has lost its core, so that a
    step takes ten times its share on a busy machine. `OMP_WAIT_POLICY=PASSIVE` mends that, but is
    read only when PyTorch loads, and costs a fifth on an idle machine. GNU OpenMP also cuts its
    spins short while it has more threads than cores, so this keeps a team of them asleep.
    """
    if sys.platform != "linux" or torch.get_num_threads() == 1 or "OMP_WAIT_POLICY" in os.environ:
        yield
        return
    started, finished = threading.Event(), threading.Event()

    def keep_team() -> None:  # a team lasts as long as the thread that started it
        try:
            _start_team(len(os.sched_getaffinity(0)) + 1)
        finally:
            started.set()
        finished.wait()

    keeper = threading.Thread(target=keep_team, name="rsedge-openmp", daemon=True)
    keeper.start()
    try:
        started.wait()
        yield
    finally:
        finished.set()
        keeper.join()


def _start_team(threads: int) -> None:
    library = ctypes.CDLL(torch._C.__file__)  # finds the OpenMP that PyTorch is linked to
    if hasattr(library, "GOMP_parallel"):
        nothing = library.omp_get_thread_num
        library.GOMP_parallel(nothing, None, threads, 0)
