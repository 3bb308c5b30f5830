"""What a `Classifier` does with its session: streams of images, frames or tiles."""

import os
import weakref
from collections import deque
from collections.abc import Callable, Generator, Iterator
from contextlib import closing
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from .. import arguments
from ..bundle import Bundle
from ..errors import ImageError
from ..flight.options import CameraOptions
from ..imagery.preprocessor import Input, Preprocessor
from ..imagery.sources import ImageSource, path_of
from ..options import DataOptions, DecisionOptions, ReadOptions
from ..progress import log
from ..tasks import TASKS
from .ground.locating import Locator
from .postprocess import Postprocessor, check_decisions
from .prediction import Prediction
from .session import Outcome, Session
from .streams.asynchronous import AsyncSource, ResultStream
from .streams.batched import BatchedStream
from .streams.feeds import BackgroundFeed, Feed, Images, iterate
from .streams.live import LiveStream

if TYPE_CHECKING:
    from ..video import Video
    from .evaluation import Evaluation
    from .ground.parts import Part

Result = Prediction | ImageError

_NEVER_WAIT = (list, tuple, set, frozenset, np.ndarray)  # sources that need no thread to read them


def check_options(
    bundle: Bundle, decisions: DecisionOptions, reading: ReadOptions, bgr: bool
) -> None:
    """Raise what a `Predictor` would raise for them, but without a session."""
    check_decisions(bundle, decisions)
    Preprocessor(bundle.manifest.preprocessing, reading, bgr)


class Predictor:
    """A stream's arguments are checked at once, and it starts when a result is asked for."""

    def __init__(
        self,
        session: Session,
        decisions: DecisionOptions,
        reading: ReadOptions,
        camera: CameraOptions,
        bgr: bool,
        stack: bool,
    ) -> None:
        bundle = session.bundle
        self._session = session
        self.preprocessor = Preprocessor(bundle.manifest.preprocessing, reading, bgr, stack)
        self._locator = Locator(self.preprocessor.preprocessing, camera)
        conformal = check_decisions(bundle, decisions)
        self.postprocessor = Postprocessor(session, decisions, conformal, self._locator)
        self._feeds = weakref.WeakSet[Feed]()
        log.debug("Input: %s.", self.preprocessor)
        if session.options.deadline_ms is not None:
            self.preprocessor.warm_up()

    def many(
        self, images: Images, batch_size: int | None, background: bool | None, return_errors: bool
    ) -> ResultStream[Any]:
        results, feed = self._stream(images, batch_size, background)
        return ResultStream(results if return_errors else _raising(results), feed.stop)

    def live(
        self,
        frames: Any,
        one: Callable[[Any], Result],
        *,
        queue_size: int,
        return_errors: bool,
        tiles: bool,
        tile_meters: float | None,
    ) -> LiveStream[Any]:
        """`one` classifies one frame."""
        from ..flight.live.source import LiveSource
        from .live.answers import Answers, TileAnswers
        from .live.feed import LiveFeed

        source = frames if isinstance(frames, LiveSource) else LiveSource(frames)
        feed = LiveFeed(
            source,
            self.preprocessor,
            every=source.every,
            capacity=arguments.integer("queue_size", queue_size),
            keeps_dropped=self.postprocessor.conformal is not None,
        )
        self._session.require_open()
        answers = Answers(self.postprocessor, one)
        if tiles:
            feed.copy_whole()
            of_parts = partial(self._of_parts, batch_size=None, background=False)
            answers = TileAnswers(self.postprocessor, one, self.preprocessor, of_parts, tile_meters)
        self._feeds.add(feed)
        return LiveStream[Any](feed, answers, return_errors)

    def tiles(
        self, image: Any, tile_meters: float | None, batch_size: int | None
    ) -> ResultStream[Prediction]:
        from .ground.tiles import image_tiles

        source = self.preprocessor.grouped(image)
        if isinstance(source, ImageError):
            raise source
        parts = image_tiles(source, self.preprocessor, self._locator.options, tile_meters)
        return self._of_parts(parts, path_of(source), batch_size, background=False)

    def frames(self, video: "Video", batch_size: int | None) -> ResultStream[Prediction]:
        from .ground.frames import whole_frames

        parts = whole_frames(video, self.preprocessor.bgr, self._locator)
        size = 1 if batch_size is None else batch_size
        return self._of_parts(parts, video.path, size, background=True)

    def frame_tiles(
        self, video: "Video", tile_meters: float | None, batch_size: int | None
    ) -> ResultStream[Prediction]:
        from ..flight.tiles import TileSize
        from .ground.frames import frame_tiles

        size = TileSize.of(self.preprocessor.preprocessing, tile_meters)
        parts = frame_tiles(video, self.preprocessor, self._locator.options, size)
        return self._of_parts(parts, video.path, batch_size, background=True)

    def evaluate(
        self, data: str | os.PathLike[str], finding: DataOptions, corruptions: bool
    ) -> "Evaluation":
        from ..datasets import Data, evaluation_set
        from .evaluator import evaluate_scenes

        manifest = self._session.bundle.manifest
        dataset = TASKS[manifest.task].read(Data.at(data, finding), manifest.classes)
        parts = self._session, self.preprocessor, self.postprocessor
        return evaluate_scenes(*parts, evaluation_set(dataset), corruptions)

    def stop_streams(self) -> None:
        for feed in list(self._feeds):
            feed.stop()

    def _of_parts(
        self, parts: Iterator["Part"], path: str | None, batch_size: int | None, background: bool
    ) -> ResultStream[Prediction]:
        from .ground.parts import PartQueue

        queue = PartQueue(path)
        results, feed = self._stream(queue.images(parts), batch_size, background)
        return ResultStream(queue.results(results), feed.stop)

    def _stream(
        self, images: Images, batch_size: int | None, background: bool | None
    ) -> tuple[Generator[Result, None, None], Feed]:
        frames = iterate("predict_many", "images", images)
        size = arguments.optional(arguments.integer, "batch_size", batch_size)
        size = size or self._session.stream_batch_size
        if background is None:
            background = not isinstance(images, _NEVER_WAIT)
        self._session.prepare_stream()
        sources = deque[object]()

        def copy(image: ImageSource) -> Input | ImageError:
            own = self.preprocessor.snapshot(image)
            sources.append(self._locator.kept(image, own))
            return own

        if background or isinstance(frames, AsyncSource):
            feed: Feed = BackgroundFeed(frames, copy, 2 * size, live=False, owner=frames)
        else:
            feed = Feed(frames, copy)
        self._feeds.add(feed)
        outcomes = BatchedStream(self._session, self.preprocessor, feed, size).outcomes()
        return self._results(outcomes, sources), feed

    def _results(
        self, outcomes: Generator[Outcome, None, None], sources: deque[object]
    ) -> Generator[Result, None, None]:
        try:
            with closing(outcomes):
                for outcome in outcomes:
                    yield self.postprocessor.result(outcome, sources.popleft())
        finally:
            sources.clear()  # an error's traceback would keep the images that were read ahead


def _raised(result: Result) -> Prediction:
    if isinstance(result, ImageError):
        raise result
    return result


def _raising(results: Generator[Result, None, None]) -> Generator[Prediction, None, None]:
    with closing(results):
        for result in results:
            yield _raised(result)
