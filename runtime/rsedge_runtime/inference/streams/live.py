"""Frames from a source that is faster than the model."""

from collections.abc import AsyncGenerator, Generator, Iterable, Iterator
from contextlib import closing
from typing import TYPE_CHECKING, Any, Generic, TypeVar

from ...errors import BackendError, ImageError
from .asynchronous import ResultStream

if TYPE_CHECKING:
    from ..live.answers import Answers
    from ..live.feed import LiveFeed

Result = TypeVar("Result")


class LiveStream(Generic[Result]):
    """What `Classifier.predict_live` gives. `for` or `async for` gives `(number, result)` pairs.

    Frames are numbered from 0 as they come. A thread takes them from the source and copies them.
    When the queue is full, the oldest makes way for the newest. With `tiles`, a frame's number
    comes once for each tile. It is a context manager.

    With the classifier's `keep`, a frame that made way still comes in its turn, with a result whose
    `keep` and `dropped` are True. Up to 256 MiB of such frames wait for the loop, and beyond that
    the source does.
    """

    def __init__(self, feed: "LiveFeed", answers: "Answers", return_errors: bool) -> None:
        self._feed = feed
        self._answers = answers
        self._return_errors = return_errors
        self._unanswered = 0  # frames that it took, and could not classify

    @property
    def received(self) -> int:
        """How many frames it has taken from the source."""
        return self._feed.received + self._feed.skipped

    @property
    def dropped(self) -> int:
        """How many of those it has not classified."""
        return self._feed.dropped + self._feed.skipped + self._unanswered

    @property
    def damaged(self) -> int:
        """How many more frames of a stream it has left out, because a part of them was lost."""
        return self._feed.damaged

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
            gave, or a stream's pixels; an open file comes as its bytes. It is None if it could not
            even be copied.
        """
        self._feed.copy_whole()
        return ResultStream(self._with_images(), self.close)

    def __aiter__(self) -> AsyncGenerator[tuple[int, Result], None]:
        return ResultStream(self.__iter__(), self.close).__aiter__()

    def __iter__(self) -> Generator[tuple[int, Result], None, None]:
        with closing(self.by_frame()) as frames:
            for number, results, _ in frames:
                for result in results:
                    yield number, result

    # For the rest of rsedge: each frame's number, all its results, and its `Arrival`.
    def by_frame(self) -> Generator[tuple[int, list[Result], Any], None, None]:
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

    def _with_images(self) -> Generator[tuple[int, Result, Any], None, None]:
        with closing(self.by_frame()) as frames:
            for number, results, frame in frames:
                image = None if isinstance(frame.image, ImageError) else frame.image
                for result in results:
                    yield number, result, image

    def _classified(self, number: int, frame: Any) -> Iterator[tuple[int, list[Any], Any]]:
        try:
            results = self._answers.classified(number, frame)
        except BackendError:
            if not self._feed.stopped:
                raise
            results = []  # another thread has closed the classifier
        if not results:
            self._unanswered += 1
            yield from self._unclassified([(number, frame)])
        elif isinstance(results[0], ImageError) and not self._return_errors:
            raise results[0]
        else:
            yield number, results, frame

    def _unclassified(
        self, frames: Iterable[tuple[int, Any]]
    ) -> Iterator[tuple[int, list[Any], Any]]:
        for number, frame in frames:
            if results := self._answers.unclassified(number, frame):
                yield number, results, frame

    def __enter__(self) -> "LiveStream[Result]":
        return self

    def __exit__(self, *_exception: object) -> None:
        self.close()

    async def __aenter__(self) -> "LiveStream[Result]":
        return self

    async def __aexit__(self, *_exception: object) -> None:
        import asyncio

        await asyncio.to_thread(self.close)
