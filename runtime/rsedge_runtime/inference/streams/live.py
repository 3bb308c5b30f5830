"""Frames from a source that is faster than the model."""

from collections.abc import AsyncGenerator, Callable, Generator, Iterable, Iterator
from contextlib import closing
from typing import Any, Generic, TypeVar

from ...errors import BackendError, ImageError
from .asynchronous import ResultStream
from .feeds import BackgroundFeed, Copy, Frame

Result = TypeVar("Result")


class LiveStream(Generic[Result]):
    """What `Classifier.predict_live` gives. `for` or `async for` gives `(number, result)` pairs.

    Frames are numbered from 0 as they come. A thread takes them from the source and copies them.
    When the queue is full, the oldest makes way for the newest. It is a context manager.

    With the classifier's `keep`, a frame that made way still comes in its turn, with a result whose
    `keep` and `dropped` are True. Up to 256 MiB of such frames wait for the loop, and beyond that
    the source does.
    """

    def __init__(
        self,
        feed: BackgroundFeed,
        classify: Callable[[Frame], Result],
        whole_copy: Copy,
        as_dropped: Callable[[Frame], Result] | None = None,
    ) -> None:
        self._feed = feed
        self._classify = classify
        self._as_dropped = as_dropped
        self._whole_copy = whole_copy

    @property
    def received(self) -> int:
        """How many frames it has taken from the source."""
        return self._feed.received

    @property
    def dropped(self) -> int:
        """How many of those it has not classified."""
        return self._feed.dropped

    def close(self) -> None:
        """Stop, from any thread. Leaving the loop or the block, or closing the classifier, does so.

        It waits up to a second for a read that is under way. That read's frame goes to a stream
        that is started next on the same source, unless it is over a second old by then.
        With `keep`, a loop that is still running gets the frames that were waiting, as dropped.
        """
        self._feed.stop()

    def with_frames(self) -> ResultStream[tuple[int, Result, Any]]:
        """Iterate over this in place of the stream, to store the frames that are worth it.

        Returns:
            Each `(number, result, frame)`. The frame is the caller's own copy of what the source
            gave; an open file comes as its bytes. It is None if it could not even be copied.
        """
        self._feed.copy = self._whole_copy
        return ResultStream(self._results(), self.close)

    def __aiter__(self) -> AsyncGenerator[tuple[int, Result], None]:
        return ResultStream(self.__iter__(), self.close).__aiter__()

    def __iter__(self) -> Generator[tuple[int, Result], None, None]:
        with closing(self._results()) as results:
            for number, result, _ in results:
                yield number, result

    def _results(self) -> Generator[tuple[int, Result, Any], None, None]:
        feed = self._feed
        try:
            feed.start()
            while not feed.exhausted:
                feed.wait_until(lambda: feed.has(1) or feed.exhausted)
                earlier, frames = feed.take_oldest()
                yield from self._unclassified(feed.take_dropped(earlier))
                for number, frame in frames:
                    yield from self._classified(number, frame)
            yield from self._unclassified(feed.take_dropped())
            feed.raise_failure()
        finally:
            self.close()

    def _classified(self, number: int, frame: Frame) -> Iterator[tuple[int, Result, Any]]:
        try:
            result = self._classify(frame)
        except BackendError:
            if not self._feed.stopped:
                raise
            self._feed.dropped += 1  # another thread has closed the classifier
            yield from self._unclassified([(number, frame)])
        else:
            yield number, result, _own(frame)

    def _unclassified(
        self, frames: Iterable[tuple[int, Frame]]
    ) -> Iterator[tuple[int, Result, Any]]:
        if self._as_dropped is not None:
            for number, frame in frames:
                yield number, self._as_dropped(frame), _own(frame)

    def __enter__(self) -> "LiveStream[Result]":
        return self

    def __exit__(self, *_exception: object) -> None:
        self.close()

    async def __aenter__(self) -> "LiveStream[Result]":
        return self

    async def __aexit__(self, *_exception: object) -> None:
        import asyncio

        await asyncio.to_thread(self.close)


def _own(frame: Frame) -> Any:
    return None if isinstance(frame, ImageError) else frame
