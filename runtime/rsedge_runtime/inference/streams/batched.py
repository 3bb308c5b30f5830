"""A stream of images through a session, with the cores and the device kept busy."""

import math
import time
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from threading import current_thread
from typing import Any

from ...errors import BackendError, ImageError
from ...imagery.preprocessor import Prepared, Preprocessor
from ..early_exit import Answer
from ..session import CLOSED, Batch, Outcome, Session
from .feeds import Feed, Frame

Ready = Prepared | ImageError

_BATCHES_PER_THREAD = 3
_WORKER = "rsedge"


@contextmanager
def _workers(threads: int) -> Iterator[ThreadPoolExecutor]:
    pool = ThreadPoolExecutor(threads, thread_name_prefix=_WORKER)
    try:
        yield pool
    finally:
        # The garbage collector may close a dropped stream in a worker, which can't wait for itself.
        pool.shutdown(not current_thread().name.startswith(f"{_WORKER}_"), cancel_futures=True)


class BatchedStream:
    """Batches are full while the source keeps up, and otherwise hold whatever has come."""

    def __init__(
        self, session: Session, preprocessor: Preprocessor, feed: Feed, batch_size: int
    ) -> None:
        self._session = session
        self._preprocessor = preprocessor
        self._feed = feed
        self._size = batch_size
        self._threads = session.threads

    def outcomes(self) -> Generator[Outcome, None, None]:
        """In order. If the source fails, its error comes after all that it gave before."""
        with _workers(self._threads) as pool:
            try:
                self._feed.start()
                if self._session.backend.on_gpu:
                    yield from self._on_device(pool)
                else:
                    yield from self._on_cores(pool)
                self._feed.raise_failure()
                if self._feed.cut_short:  # by closing the classifier
                    raise BackendError(CLOSED)
            finally:
                self._feed.stop()

    def _on_cores(self, pool: ThreadPoolExecutor) -> Iterator[Outcome]:
        """Each core takes its own images all the way, while they are still in its cache."""
        feed = self._feed
        pending = deque[Future[list[Outcome]]]()

        def is_finished() -> bool:
            return pending[0].done() if pending else feed.exhausted

        def is_due() -> bool:
            if len(pending) >= self._threads * _BATCHES_PER_THREAD or not feed.has(1):
                return False
            return feed.has(self._size) or sum(not x.done() for x in pending) < self._threads

        while pending or not feed.exhausted:
            feed.wait_until(lambda: is_finished() or is_due())
            if pending and pending[0].done():
                yield from pending.popleft().result()
            elif batch := feed.take(self._next_size()):
                pending.append(pool.submit(self._infer, map(self._prepare, batch)))
                pending[-1].add_done_callback(feed.wake)

    def _next_size(self) -> int:
        """The last batches get smaller, so that the cores finish together."""
        remaining = self._feed.remaining()
        if not remaining:
            return self._size
        return min(self._size, math.ceil(remaining / self._threads))

    def _on_device(self, pool: ThreadPoolExecutor) -> Iterator[Outcome]:
        """The cores decode the next batch while the GPU has this one."""
        feed = self._feed
        pending = deque[Future[Ready]]()
        most = self._size + max(self._size, self._threads * _BATCHES_PER_THREAD)
        # A cascade's hard images don't queue behind the next batch, which may wait for the GPU.
        with _workers(self._threads) as hard:
            while pending or not feed.exhausted:
                feed.wait_until(lambda: pending or feed.exhausted or feed.has(1))
                while len(pending) < most and (frames := feed.take(1)):
                    pending.append(pool.submit(self._prepare, frames[0]))
                count = min(self._size, len(pending))
                yield from self._infer([pending.popleft().result() for _ in range(count)], hard.map)

    def _prepare(self, frame: Frame) -> Ready:
        return self._session.prepare(frame, self._preprocessor)

    def _infer(self, images: Iterable[Ready], each: Callable[..., Any] = map) -> list[Outcome]:
        started = time.perf_counter()
        batch = list(images)
        results: Iterator[Answer] = iter(())
        if readable := [x for x in batch if not isinstance(x, ImageError)]:
            stacked = Batch.stacked(readable, each)
            results = iter(self._session.run(stacked, concurrent=True, started=started))
        return [
            x if isinstance(x, ImageError) else (next(results), x.path, x.origin) for x in batch
        ]
