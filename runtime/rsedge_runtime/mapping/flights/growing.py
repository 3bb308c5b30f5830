"""A flight's map that is written again every few seconds, while its pictures arrive."""

import math
import time
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from itertools import chain
from pathlib import Path
from threading import Event, Lock, Thread
from typing import Any

from ...classifier import Classifier
from ...errors import ImageError
from ...flight.live.source import LiveSource
from ...flight.pictures import Picture
from ...flight.pose import Shot
from ...inference.live.feed import LiveFeed
from ...progress import log
from ...video.live.outages import time_of_day
from ...watching import WatchedFolder
from .flight import Flight
from .flight_map import FlightMap
from .keyframes import keyframes
from .outputs import new_outputs

REWRITE_SECONDS = 2.0

_MOST_BUSY = 0.5  # the share of the time that rewriting takes from new pictures
_WARNING_SECONDS = 30.0  # between two that frames can't be placed


class _UnplacedError(Exception):
    """Leaves the outputs as they are."""


class GrowingMap:
    """A thread writes the map, so that a source which has paused leaves it up to date."""

    def __init__(
        self,
        classifier: Classifier,
        flight: Flight,
        source: LiveSource | WatchedFolder,
        every: float,
    ) -> None:
        self._flight = flight
        self._keep_photos = classifier.preprocessor.options.takes_colours
        self._source: LiveFeed | WatchedFolder
        if isinstance(source, WatchedFolder):
            self._source = source
        else:
            self._source = LiveFeed(source, classifier.preprocessor, every=source.every or every)
            self._source.copy_whole()
        self._lock = Lock()
        self._has_changed = True
        self._has_ended = Event()
        self._failure: Exception | None = None
        self._latest: FlightMap | None = None
        self._warned_at = -math.inf
        self.is_placed = False

    def stop(self) -> None:
        """From any thread. `run` then writes the map for the last time."""
        self._source.stop()

    def run(
        self, output: object, footprints: object, overwrite: bool, inputs: Sequence[Path]
    ) -> FlightMap:
        def write() -> None:
            self._write(output, footprints, overwrite or self.is_placed, inputs)

        classes = self._flight.classes
        with suppress(_UnplacedError), new_outputs(output, footprints, classes, overwrite, inputs):
            raise _UnplacedError  # they are only checked, before the flight
        writer = Thread(target=self._keep_writing, args=(write,), name="rsedge-map", daemon=True)
        if output is not None or footprints is not None:
            writer.start()
        try:
            self._follow([Path(str(output))] if output else [])
        finally:
            self._has_ended.set()
            self.stop()
            if writer.is_alive():
                writer.join()
            if self._failure is None:
                write()
        if self._failure is not None:
            raise self._failure
        assert self._latest is not None
        return self._latest

    def _follow(self, outputs: list[Path]) -> None:
        source = self._source
        if isinstance(source, WatchedFolder):
            for path in chain.from_iterable(source.batches(outputs, self._keep_photos)):
                if source.is_over():
                    return
                with self._lock:
                    self._flight.forget_rejections(str(path))
                with (
                    self._noting_failure(str(path)),
                    closing(self._flight.pictures_in(path, source.is_over)) as pictures,
                ):
                    for picture in pictures:
                        self._add(picture)
            return
        with closing(self._pictures(source)) as pictures:
            for picture in keyframes(pictures, self._shot_of):
                with self._noting_failure(picture.path):
                    self._add(picture)

    def _pictures(self, feed: LiveFeed) -> Generator[Picture, None, None]:
        for arrival in _newest(feed):
            with self._noting_failure(arrival.path):
                yield arrival.picture()

    def _shot_of(self, frame: Picture) -> Shot:
        """A pilot must learn of a missing position while it can still be mended."""
        try:
            return self._flight.shot_of(frame)
        except ImageError as error:
            now = time.monotonic()
            if now - self._warned_at > _WARNING_SECONDS and not frame.geotag.has_landed:
                self._warned_at = now
                log.warning("At %s, a frame can't be placed: %s", time_of_day(), error.reason)
            raise

    def _add(self, picture: Picture) -> None:
        with self._lock:
            self._flight.add_picture(picture)
            self._has_changed = True

    @contextmanager
    def _noting_failure(self, path: str | None) -> Iterator[None]:
        try:
            yield
        except ImageError as error:
            failure = ImageError(error.reason, path or error.path)
            log.warning("%s", failure)
            with self._lock:
                self._flight.add_failure(failure)
                self._has_changed = True

    def _keep_writing(self, write: Callable[[], None]) -> None:
        pause = REWRITE_SECONDS
        try:
            while not self._has_ended.wait(pause):
                started = time.monotonic()
                write()
                pause = max((time.monotonic() - started) * (1 / _MOST_BUSY - 1), REWRITE_SECONDS)
        except Exception as error:
            self._failure = error
            self.stop()

    def _write(
        self, output: object, footprints: object, overwrite: bool, inputs: Sequence[Path]
    ) -> None:
        with self._lock:
            if not self._has_changed:
                return
            self._has_changed = False
            self._latest, placed = self._flight.map()
            files = [*inputs, *self._flight.files]
        if placed is not None:
            with new_outputs(output, footprints, self._flight.classes, overwrite, files) as write:
                write(placed, self._latest.pictures)
            self.is_placed = True


def _newest(feed: LiveFeed) -> Iterator[Any]:
    feed.start()
    while not feed.exhausted:
        feed.wait_until(lambda: feed.has(1) or feed.exhausted)
        yield from feed.take(1)
    feed.raise_failure()
