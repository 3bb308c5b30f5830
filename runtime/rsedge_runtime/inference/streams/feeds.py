"""Where a stream gets its images: in the caller's thread, or from a thread that reads ahead."""

import os
import sys
import time
import weakref
from collections import deque
from collections.abc import AsyncIterable, Callable, Iterable, Iterator
from contextvars import copy_context
from itertools import chain, islice
from operator import length_hint
from threading import Condition, Thread, current_thread

import numpy as np
from PIL import Image

from ... import arguments
from ...errors import BackendError, ImageError, RsedgeError
from ...imagery.preprocessor import Input
from ...imagery.sources import ImageSource, Tile, is_one_image
from ...progress import log
from .asynchronous import AsyncSource

Frame = Input | ImageError
Copy = Callable[[ImageSource], Frame]
Images = Iterable[ImageSource] | AsyncIterable[ImageSource]

_GRACE_SECONDS = 1.0  # how long a stop waits for a read, and how long its frame then stays fresh
MOST_BACKLOG_BYTES = 256 * 2**20
_LEAST_FRAME_BYTES = 2**12
_WRONG_THREAD = "same thread"  # as in the error of SQLite, the commonest source of that kind

# By the id of their source: feeds that were stopped in the middle of a read.
_interrupted: dict[int, "BackgroundFeed"] = {}


class Feed:
    """Reads its source when it is asked for frames. The source's error is kept for the end."""

    def __init__(self, frames: Iterator[ImageSource], copy: Copy) -> None:
        self._frames = frames
        self.copy = copy
        self._process = os.getpid()
        self._changed = Condition()
        self._ended = False
        self.stopped = False
        self.cut_short = False
        self._failure: BaseException | None = None

    @property
    def exhausted(self) -> bool:
        return self._ended

    def start(self) -> None:
        """Nothing is read before this. It is called by the thread that will wait for frames."""
        if isinstance(self._frames, AsyncSource):
            self._frames.require_other_thread()

    def has(self, count: int) -> bool:
        """Whether `take` would give so many frames, or all that will ever come."""
        return not self._ended

    def remaining(self) -> int | None:
        """How many frames are still to be taken, where that is known."""
        return length_hint(self._frames) or None

    def take(self, count: int) -> list[Frame]:
        batch: list[Frame] = []
        try:
            for frame in islice(self._frames, 0 if self._ended else count):
                batch.append(self.copy(frame))
        except Exception as error:
            self._failure = error
        self._ended = self._ended or len(batch) < count
        return batch

    def wait_until(self, condition: Callable[[], object]) -> None:
        """It is tested again after each frame and each `wake`."""
        if self._process != os.getpid():
            raise BackendError("A stream's threads don't survive a fork. Start a new stream.")
        with self._changed:
            self._changed.wait_for(condition)

    def wake(self, _cause: object = None) -> None:
        with self._changed:
            self._changed.notify_all()

    def raise_failure(self) -> None:
        if self._failure is not None:
            raise self._failure

    def stop(self) -> None:
        self.cut_short |= not self.exhausted
        self._ended = self.stopped = True
        self._frames = iter(())  # a traceback may hold the feed for long


class BackgroundFeed(Feed):
    """A thread reads the source, so that waiting for a frame holds up no result.

    With `live`, the oldest frame makes way when `capacity` frames wait; otherwise the thread does.
    With `keeps_dropped`, that frame goes to a backlog, and the thread waits only when that is full.
    A read can't be cancelled. One that outlasts the feed goes to the next feed of the same `owner`.
    """

    def __init__(
        self,
        frames: Iterator[ImageSource],
        copy: Copy,
        capacity: int,
        live: bool,
        owner: object,
        keeps_dropped: bool = False,
    ) -> None:
        super().__init__(frames, copy)
        self.received = 0
        self.dropped = 0
        self._capacity = capacity
        self._live = live
        self._owner = owner
        self._key = id(owner)
        self._queue = deque[tuple[int, Frame]]()
        self._keeps_dropped = keeps_dropped
        self._backlog = deque[tuple[int, Frame]]()
        self._backlog_bytes = 0
        self._has_held_up_source = False
        self._reading = False
        self._late: tuple[float, ImageSource] | None = None  # came after the stop, at that time
        self._thread: Thread | None = None

    @property
    def exhausted(self) -> bool:
        return self._ended and not self._queue

    def has(self, count: int) -> bool:
        return len(self._queue) >= (1 if self._ended else count)

    def remaining(self) -> int | None:
        return len(self._queue) if self._ended else None

    def start(self) -> None:
        super().start()
        with self._changed:
            if self._thread is None and not self.stopped:
                if earlier := _interrupted.pop(self._key, None):
                    self._frames = chain(earlier._hand_over(), self._frames)
                # A daemon, because a camera's read can block for ever.
                self._thread = Thread(
                    target=copy_context().run, args=(self._read,), name="rsedge-source", daemon=True
                )
                self._thread.start()

    def take(self, count: int) -> list[Frame]:
        return [frame for _, frame in self.take_numbered(count)]

    def take_numbered(self, count: int) -> list[tuple[int, Frame]]:
        with self._changed:
            self._changed.notify_all()
            return [self._queue.popleft() for _ in range(min(count, len(self._queue)))]

    def take_oldest(self) -> tuple[int, list[tuple[int, Frame]]]:
        """How many frames of the backlog came before the next in the queue, and that frame."""
        with self._changed:
            return len(self._backlog), self.take_numbered(1)

    def take_dropped(self, count: int | None = None) -> Iterator[tuple[int, Frame]]:
        """From the backlog, which has room for more as each is taken. By default, all."""
        for _ in range(len(self._backlog) if count is None else count):
            with self._changed:
                number, frame = self._backlog.popleft()
                self._backlog_bytes -= self._size_of(frame)
                self._changed.notify_all()
            yield number, frame

    def stop(self) -> None:
        if not self._may_stop():
            return
        with self._changed:
            if self.stopped:
                return
            self.cut_short = not self.exhausted
            self._ended = self.stopped = True
            while self._queue:
                self._drop_oldest()
            if self._reading:
                _interrupted[self._key] = self
            self._changed.notify_all()
        self._join(_GRACE_SECONDS)

    def _may_stop(self) -> bool:
        """After a fork its thread is gone, and at Python's end it is frozen."""
        return self._process == os.getpid() and not sys.is_finalizing()

    def _read(self) -> None:
        try:
            while self._has_room():
                self._deliver(next(self._frames))
        except StopIteration:
            pass
        except BaseException as error:  # the source's own, for the thread that iterates
            self._failure = None if self.stopped else error
            if not self._live and _WRONG_THREAD in str(error):
                log.warning("Only its own thread may read this source. Add `background=False`.")
        finally:
            with self._changed:
                self._ended = True
                self._reading = False
                self._changed.notify_all()
            self._let_go()

    def _has_room(self) -> bool:
        with self._changed:
            if self._live and self._is_full() and not self._has_held_up_source:
                self._has_held_up_source = True
                log.warning(
                    "The loop takes the kept frames more slowly than they come, so the source must "
                    "wait. Store them faster, or lower the frame rate."
                )
            self._changed.wait_for(lambda: self.stopped or not self._is_full())
            self._reading = not self.stopped
            return self._reading

    def _is_full(self) -> bool:
        if self._live:
            return self._backlog_bytes >= MOST_BACKLOG_BYTES
        return len(self._queue) >= self._capacity

    def _drop_oldest(self) -> None:
        number, frame = self._queue.popleft()
        self.dropped += 1
        if self._keeps_dropped:
            self._backlog.append((number, frame))
            self._backlog_bytes += self._size_of(frame)

    def _deliver(self, frame: ImageSource) -> None:
        copy = self.copy(frame)
        with self._changed:
            self._reading = False
            if self.stopped:
                self._late = time.monotonic(), frame
                self.dropped += 1
            else:
                self._queue.append((self.received, copy))
            if len(self._queue) > self._capacity:
                self._drop_oldest()
            self.received += 1
            self._changed.notify_all()

    def _let_go(self) -> None:
        """Of the source, so that one which nobody else holds can release its camera."""

        def forget(_reference: object = None) -> None:
            if _interrupted.get(self._key) is self:
                _interrupted.pop(self._key, None)

        self._frames = iter(())
        try:
            self._owner = weakref.ref(self._owner, forget)
        except TypeError:  # then its id could pass to another source unnoticed
            forget()
            self._owner = None

    def _hand_over(self) -> Iterator[ImageSource]:
        self._join(None)
        late = self._late
        self._late = None
        if late is not None and time.monotonic() - late[0] < _GRACE_SECONDS:
            self.received -= 1
            self.dropped -= 1
            yield late[1]

    def _join(self, seconds: float | None) -> None:
        if self._thread is not None and self._thread is not current_thread():
            self._thread.join(seconds)

    def _size_of(self, frame: Frame) -> int:
        content = frame.values if isinstance(frame, Tile) else frame
        if isinstance(content, Image.Image):
            size = 4 * content.width * content.height
        elif isinstance(content, np.ndarray):
            size = content.nbytes
        else:
            size = sys.getsizeof(content)
        return max(size, _LEAST_FRAME_BYTES)


def iterate(method: str, name: str, images: Images) -> Iterator[ImageSource]:
    if is_one_image(images):
        raise RsedgeError(
            f"{method} takes several images, and `{name}` is one image or file. For one, call "
            "predict. For a folder, pass its files; for a video, a generator of its frames."
        )
    if isinstance(images, AsyncIterable) and not isinstance(images, Iterable):
        return AsyncSource(images)
    if not isinstance(images, Iterable) and not hasattr(images, "__getitem__"):
        raise arguments.wrong(name, images, "Give a list or a generator of images.")
    return iter(images)
