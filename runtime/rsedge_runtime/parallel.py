"""Work spread over threads, with results in order and a bounded look-ahead."""

import math
import os
import re
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from itertools import islice
from pathlib import Path
from typing import TypeVar

from . import system

Item = TypeVar("Item")
Result = TypeVar("Result")

_AHEAD_PER_WORKER = 3


def usable_cores() -> int:
    """The cores that this process may run on, or as many as its container's quota pays for."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min([cores or 1, *(math.ceil(quota) for quota in _quotas())])


def _quotas() -> Iterator[float]:
    """In cores: those of this process's control group, and of the groups around it."""
    groups = re.findall(r"^\d+:(?:|(?:.*,)?cpu(?:,.*)?):/(.*)$", _read("proc/self/cgroup"), re.M)
    for group in (place for own in map(Path, [*groups, ""]) for place in (own, *own.parents)):
        old = (_read(f"sys/fs/cgroup/cpu/{group}/cpu.cfs_{x}_us") for x in ("quota", "period"))
        for text in (_read(f"sys/fs/cgroup/{group}/cpu.max"), " ".join(old)):
            if found := re.fullmatch(r"([1-9]\d*) ([1-9]\d*)", text):
                yield int(found[1]) / int(found[2])


def _read(path: str) -> str:
    return system.read_file(system.ROOT / path) or ""


def batched(items: Iterable[Item], size: int) -> Iterator[list[Item]]:
    iterator = iter(items)
    while batch := list(islice(iterator, size)):
        yield batch


def ordered_map(
    function: Callable[[Item], Result], items: Iterable[Item], workers: int, reserve: int = 0
) -> Generator[Result, None, None]:
    """Like `map`. `items` is read in the caller's thread, a few items ahead of the results.

    `reserve` items are always under way, for the workers to do while the caller is busy.
    """
    most = reserve + workers * _AHEAD_PER_WORKER
    pending: deque[Future[Result]] = deque()
    pool = ThreadPoolExecutor(workers, thread_name_prefix="rsedge")
    try:
        for item in items:
            pending.append(pool.submit(function, item))
            while len(pending) > reserve and (pending[0].done() or len(pending) >= most):
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)
