"""`Classifier`: images in, labels out."""

import os
import weakref
from collections import deque
from collections.abc import Generator, Iterable, Iterator, Sequence
from contextlib import closing
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, Literal, overload

import numpy as np

from . import arguments
from .bundle import Bundle
from .errors import ImageError, RsedgeError
from .flight.options import CameraOptions
from .imagery.preprocessing import Preprocessing
from .imagery.preprocessor import Input, Preprocessor
from .imagery.sources import ImageSource, is_one_image, path_of
from .inference.ground.locating import Locator
from .inference.postprocess import Postprocessor, check_decisions
from .inference.prediction import Prediction, columns_of
from .inference.session import Outcome, open_session
from .inference.streams.batched import BatchedStream
from .inference.streams.feeds import BackgroundFeed, Feed
from .option_groups import documenting_init, takes
from .options import DataOptions, DecisionOptions, ReadOptions, RunOptions
from .progress import log
from .redaction import redact_path
from .tasks import TASKS

if TYPE_CHECKING:
    from typing_extensions import Unpack

    from ._keywords import ClassifierKeywords
    from .flight.tiles import TileSize
    from .inference.evaluation import Evaluation
    from .inference.streams.live import LiveStream
    from .video import Video


_BY_THE_TAGS = CameraOptions()
_AS_IT_IS = ReadOptions()
_LABEL_ONLY = DecisionOptions()
_NEVER_WAIT = (list, tuple, set, frozenset, np.ndarray)  # sources that need no thread to read them


@documenting_init
class Classifier:
    """A bundle, loaded and checked on this machine.

    It is a context manager, and may be called from several threads. It holds what it loaded in
    memory, so the bundle's folder may be replaced meanwhile. It can be pickled, and works after a
    fork unless it runs on a GPU.

    Args:
        bundle: The folder that export wrote.
        bgr: Arrays of pixels are in OpenCV's order. Files and PIL images are not affected.
        stack: Each image is a list of files, which are the bands of one scene in that order.

    Raises:
        BundleError: The bundle is missing, damaged or too new, or lacks the precision.
        BackendError: Nothing that was asked for runs here, or gives the right answers.
        RsedgeError: An argument is wrong, or asks more than the validation set can promise.

    Example:
        >>> with Classifier("bundle") as classifier:
        ...     classifier.predict("scenes/forest/forest_001.jpg").label
        'forest'
    """

    @takes(RunOptions, DecisionOptions, ReadOptions, CameraOptions)
    def __init__(
        self,
        bundle: str | os.PathLike[str],
        *,
        bgr: bool = False,
        stack: bool = False,
        **options: "Unpack[ClassifierKeywords]",
    ) -> None:
        running = RunOptions.among(options)
        decisions = DecisionOptions.among(options)
        reading = ReadOptions.among(options)
        camera = CameraOptions.among(options)
        self._open(Bundle.open(bundle), running, decisions, reading, camera, bgr=bgr, stack=stack)

    def _open(
        self,
        bundle: Bundle,
        running: RunOptions,
        decisions: DecisionOptions,
        reading: ReadOptions,
        camera: CameraOptions,
        *,
        bgr: bool,
        stack: bool,
    ) -> None:
        conformal = check_decisions(bundle, decisions)
        # These five are for the rest of rsedge, and no part of the public interface.
        self.preprocessor = Preprocessor(bundle.manifest.preprocessing, reading, bgr, stack)
        self.session = open_session(bundle, running)
        self.postprocessor = Postprocessor(self.session, decisions, conformal)
        self.locator = Locator(self.preprocessor.preprocessing, camera)
        self.columns = columns_of(bundle.manifest, decisions)
        self._feeds = weakref.WeakSet[Feed]()
        log.debug("Input: %s.", self.preprocessor)
        if running.deadline_ms is not None:
            self.preprocessor.warm_up()

    @property
    def classes(self) -> tuple[str, ...]:
        """The class names, in the order of the probabilities."""
        return self.session.bundle.manifest.classes

    @property
    def preprocessing(self) -> Preprocessing:
        """What the model expects of its input."""
        return self.session.bundle.manifest.preprocessing

    @property
    def task(self) -> str:
        """What the model answers: "single-label", "binary" or "multi-label"."""
        return self.session.bundle.manifest.task

    @property
    def backend(self) -> str:
        """The backend that is running."""
        return self.session.backend.name

    @property
    def precision(self) -> str:
        """The precision that is running."""
        return self.session.graph.precision

    @property
    def exit_macs(self) -> tuple[int, ...]:
        """The multiply-accumulates that an image has cost when it leaves at each exit."""
        return self.session.bundle.manifest.exit_macs

    @property
    def passed_over(self) -> dict[str, str]:
        """The faster backends and precisions that were tried first, each with its reason."""
        return dict(self.session.passed_over)

    def predict(self, image: ImageSource) -> Prediction:
        """Classify one image, with all threads on it.

        Args:
            image: The image, in any of its forms.

        Returns:
            Its label and probabilities, and its position if its georeferencing or tags give one.

        Raises:
            ImageError: It can't be read, holds no data, or is not the kind that the model takes,
                such as a photo that covers far more ground than the model's scenes.
            BackendError: The classifier is closed, or the backend fails or gives NaN.

        Example:
            >>> from pathlib import Path
            >>> jpeg = Path("scenes/river/river_001.jpg").read_bytes()
            >>> result = Classifier("bundle").predict(jpeg)
            >>> result.label, result.probabilities.shape
            ('river', (3,))
        """
        result = self._result(image)
        del image  # the error's traceback holds this frame
        return _raised(result)

    @overload
    def predict_many(
        self,
        images: Iterable[ImageSource],
        *,
        batch_size: int | None = None,
        return_errors: Literal[False] = False,
        background: bool | None = None,
    ) -> Iterator[Prediction]: ...

    @overload
    def predict_many(
        self,
        images: Iterable[ImageSource],
        *,
        batch_size: int | None = None,
        return_errors: bool,
        background: bool | None = None,
    ) -> Iterator[Prediction | ImageError]: ...

    def predict_many(
        self,
        images: Iterable[ImageSource],
        *,
        batch_size: int | None = None,
        return_errors: bool = False,
        background: bool | None = None,
    ) -> Iterator[Prediction | ImageError]:
        """Classify images lazily and in order, on all cores and in bounded memory.

        It reads a few batches ahead and copies frames as it reads them, so the source may be
        endless and may reuse its buffer. Each result comes as soon as it is ready. If the source
        raises, its error comes after the results of all that it gave.

        Args:
            images: Any iterable of images.
            batch_size: The most images in a batch. By default, the backend's fastest.
            return_errors: Yield an unreadable image's `ImageError` in its place, and go on.
            background: Whether a thread of its own reads the source, so that a source which waits
                holds up no result. By default one does, but for lists. Pass False for a source
                that only the calling thread may touch, such as an SQLite query.

        Returns:
            A generator of results. Closing it, or the classifier, stops the stream.

        Raises:
            ImageError: An image can't be read, when its turn comes.
            BackendError: The classifier is closed, or the backend fails or gives NaN.
            RsedgeError: `images` is one image, or another argument is wrong.

        Example:
            >>> paths = ["scenes/desert/desert_001.jpg", "absent.jpg"]
            >>> for result in Classifier("bundle").predict_many(paths, return_errors=True):
            ...     print(result if isinstance(result, ImageError) else result.label)
            desert
            absent.jpg: no such file. Check the path.
        """
        sources = deque[object]()
        outcomes = self._outcomes(images, batch_size, background, sources)
        return self._predictions(outcomes, sources, return_errors)

    @overload
    def predict_live(
        self,
        frames: Iterable[ImageSource],
        *,
        queue_size: int = 1,
        return_errors: Literal[False] = False,
    ) -> "LiveStream[Prediction]": ...

    @overload
    def predict_live(
        self, frames: Iterable[ImageSource], *, queue_size: int = 1, return_errors: bool
    ) -> "LiveStream[Prediction | ImageError]": ...

    def predict_live(
        self, frames: Iterable[ImageSource], *, queue_size: int = 1, return_errors: bool = False
    ) -> "LiveStream[Prediction] | LiveStream[Prediction | ImageError]":
        """Classify the newest frames of a source that doesn't wait, and count those dropped.

        With the classifier's `keep`, a dropped frame is not lost. It comes in its turn, with a
        result whose `keep` and `dropped` are True.

        Args:
            frames: Any iterable of images, such as a generator around a camera.
            queue_size: How many frames may wait. The oldest makes way for the newest.
            return_errors: Yield a torn frame's `ImageError` in its place, and go on.

        Returns:
            The stream, which starts when it is iterated over.

        Raises:
            ImageError: A frame can't be read, when its turn comes.
            BackendError: The classifier is closed, or the backend fails or gives NaN.
            RsedgeError: `frames` is one image or a file's name, or another argument is wrong.

        Example:
            >>> camera = iter(["scenes/forest/forest_001.jpg"])
            >>> with Classifier("bundle").predict_live(camera) as live:
            ...     for number, result in live:
            ...         print(number, result.label)
            0 forest
            >>> live.received, live.dropped
            (1, 0)
        """
        from .inference.streams.live import LiveStream

        source = _iterate("predict_live", "frames", frames)
        capacity = arguments.integer("queue_size", queue_size)
        self.session.require_open()
        keeps = self.postprocessor.conformal is not None
        snapshot = self.preprocessor.snapshot
        feed = BackgroundFeed(
            source, snapshot, capacity, live=True, owner=frames, keeps_dropped=keeps
        )
        self._feeds.add(feed)
        whole = partial(snapshot, whole=True)
        dropped = self._dropped if keeps else None
        if return_errors:
            return LiveStream[Prediction | ImageError](feed, self._result, whole, dropped)
        return LiveStream(feed, lambda frame: _raised(self._result(frame)), whole, dropped)

    def predict_tiles(
        self, image: ImageSource, *, tile_meters: float | None = None, batch_size: int | None = None
    ) -> Iterator[Prediction]:
        """Classify each tile of a drone's photo, or of a georeferenced raster.

        A tile is a square of the ground, also in an oblique view. The sky, far and coarse ground,
        and tiles without data give no result.

        Args:
            image: The image, in any of its forms. The classifier's `fov`, `flight_height` and
                `camera_pitch` supply what a photo's tags lack.
            tile_meters: A tile's side on the ground. By default, that of the model's scenes.
            batch_size: The most tiles in a batch. By default, the backend's fastest.

        Returns:
            A generator of results from the top left, each with its `window` and `position`.

        Raises:
            ImageError: It can't be read, nothing states its scale, or it holds no tile.
            BackendError: The classifier is closed, or the backend fails or gives NaN.
            RsedgeError: The model knows no size and none is given, or an argument is wrong.

        Example:
            >>> classifier = Classifier("bundle", fov=90, flight_height=20, camera_pitch=-90)
            >>> tiles = classifier.predict_tiles("scenes/forest/forest_001.jpg", tile_meters=20)
            >>> len(list(tiles))
            4
        """
        from .inference.ground.parts import predict_parts
        from .inference.ground.tiles import image_tiles

        meters = arguments.optional(arguments.positive, "tile_meters", tile_meters)
        source = self.preprocessor.grouped(image)
        parts = image_tiles(source, self.preprocessor, self.locator.options, meters)
        stream = partial(
            self.predict_many, batch_size=batch_size, return_errors=True, background=False
        )
        return predict_parts(stream, parts, path_of(source))

    def predict_video(
        self,
        video: str | os.PathLike[str],
        *,
        every: float | None = None,
        batch_size: int | None = None,
        tiles: bool = False,
        tile_meters: float | None = None,
    ) -> Iterator[Prediction]:
        """Classify a video's frames in order, in bounded memory. It needs the `video` extra.

        HDR frames are mapped to SDR. After damage, no frame gives a result until the next key
        frame, and a warning names the gap.

        Args:
            video: A file such as an MP4, MOV, MKV, MPEG-TS or AVI. Positions come from the
                telemetry in a .SRT or .ASS file of its name, its subtitle track or its KLV track.
            every: Take the first frame of each span of so many seconds. By default, all frames.
            batch_size: The most frames or tiles in a batch. By default one frame, as each that
                waits takes its whole size in memory.
            tiles: Classify each frame's tiles, as `predict_tiles` does.
            tile_meters: With `tiles`, their side on the ground. By default, the model's.

        Returns:
            A generator of results, each with its `time` and `position`.

        Raises:
            ImageError: The file or its telemetry can't be read or is over a limit, or it has no
                frame that the model takes.
            BackendError: The classifier is closed, or the backend fails or gives NaN.
            RsedgeError: An argument is wrong.

        Example:
            >>> for result in Classifier("bundle").predict_video("flight.mp4", every=1):
            ...     print(result.time, result.label)
            0.0 desert
            1.0 forest
        """
        from .flight.tiles import TileSize
        from .video import Video

        meters = arguments.optional(arguments.positive, "tile_meters", tile_meters)
        if meters and not tiles:
            raise RsedgeError("`tile_meters` is the size of tiles. Add `tiles=True`.")
        size = TileSize.of(self.preprocessing, meters) if tiles else None
        return predict_frames(self, Video(video, every), batch_size, size)

    def evaluate(
        self,
        data: str | os.PathLike[str],
        *,
        images: str | os.PathLike[str] | None = None,
        columns: Sequence[str] | None = None,
        corruptions: bool = False,
    ) -> "Evaluation":
        """Measure the accuracy on labelled scenes, or on their test set if they come split.

        Args:
            data: A folder of class folders, a zip or tar of one, or a table of images and labels.
                With `stack`, each scene is a folder of its bands.
            images: The folder or archive in which a table's images lie.
            columns: The names or numbers of a table's columns of paths and of labels.
            corruptions: Measure it again under blur, haze, noise, JPEG, a colour cast and changes
                of scale. Each of the ten takes about as long again.

        Returns:
            The accuracy, in all and by class, the confusion matrix and the calibration error. With
            `keep`, also what is missed and saved.

        Raises:
            RsedgeError: An image can't be read, or has a class that the model doesn't know.

        Example:
            >>> Classifier("bundle").evaluate("scenes").accuracy
            1.0
        """
        from .datasets import Data, evaluation_set
        from .inference.evaluator import evaluate_scenes

        finding = DataOptions(images=images, columns=columns, stack=self.preprocessor.stack)
        source = Data.at(data, finding)
        scenes = evaluation_set(TASKS[self.task].read(source, self.classes))
        parts = self.session, self.preprocessor, self.postprocessor
        return evaluate_scenes(*parts, scenes, corruptions)

    def close(self) -> None:
        """Stop its streams, and free the backend. Leaving a `with` block does this."""
        for feed in list(self._feeds):
            feed.stop()
        self.session.close()

    def __enter__(self) -> "Classifier":
        return self

    def __exit__(self, *_exception: object) -> None:
        self.close()

    def __getstate__(self) -> dict[str, Any]:
        return {
            "bundle": self.session.bundle,
            "running": self.session.options,
            "decisions": self.postprocessor.options,
            "conformal": self.postprocessor.conformal,
            "preprocessor": self.preprocessor,
            "locator": self.locator,
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.preprocessor = state["preprocessor"]
        self.session = open_session(state["bundle"], state["running"])
        self.postprocessor = Postprocessor(self.session, state["decisions"], state["conformal"])
        self.locator = state["locator"]
        self.columns = columns_of(state["bundle"].manifest, state["decisions"])
        self._feeds = weakref.WeakSet[Feed]()

    def _result(self, image: Input | ImageError) -> Prediction | ImageError:
        outcome = self.session.answer(image, self.preprocessor)
        return self._predicted(outcome, self.preprocessor.grouped(image))

    def _predicted(self, outcome: Outcome, source: object) -> Prediction | ImageError:
        if isinstance(outcome, ImageError):
            return outcome
        answer, path = outcome
        result = self.postprocessor.prediction(answer, path)
        result = replace(result, ood_score=answer.ood_score, columns=self.columns)
        return self.locator.located(result, source)

    def _dropped(self, frame: Input | ImageError) -> Prediction:
        path = path_of(frame)
        return replace(self.postprocessor.dropped(path and redact_path(path)), columns=self.columns)

    def _outcomes(
        self,
        images: Iterable[ImageSource],
        batch_size: int | None,
        background: bool | None,
        sources: deque[object],
    ) -> Generator[Outcome, None, None]:
        """The arguments are checked now. The stream starts when a result is asked for."""
        frames = _iterate("predict_many", "images", images)
        size = arguments.optional(arguments.integer, "batch_size", batch_size)
        size = size or self.session.stream_batch_size
        if background is None:
            background = not isinstance(images, _NEVER_WAIT)
        self.session.prepare_stream()

        def copy(image: ImageSource) -> Input | ImageError:
            own = self.preprocessor.snapshot(image)
            sources.append(self.locator.kept(image, own))
            return own

        if background:
            feed: Feed = BackgroundFeed(frames, copy, 2 * size, live=False, owner=frames)
        else:
            feed = Feed(frames, copy)
        self._feeds.add(feed)
        return BatchedStream(self.session, self.preprocessor, feed, size).outcomes()

    def _predictions(
        self, outcomes: Generator[Outcome, None, None], sources: deque[object], return_errors: bool
    ) -> Iterator[Prediction | ImageError]:
        with closing(outcomes):
            for outcome in outcomes:
                result = self._predicted(outcome, sources.popleft())
                yield result if return_errors else _raised(result)


def open_classifier(
    bundle: str | os.PathLike[str],
    running: RunOptions,
    decisions: DecisionOptions = _LABEL_ONLY,
    reading: ReadOptions = _AS_IT_IS,
    *,
    bgr: bool = False,
    stack: bool = False,
    camera: CameraOptions = _BY_THE_TAGS,
) -> Classifier:
    """As `Classifier(...)`, for a caller that has the option groups."""
    classifier = Classifier.__new__(Classifier)
    classifier._open(Bundle.open(bundle), running, decisions, reading, camera, bgr=bgr, stack=stack)
    return classifier


def _raised(result: Prediction | ImageError) -> Prediction:
    if isinstance(result, ImageError):
        raise result
    return result


def predict_frames(
    classifier: Classifier, video: "Video", batch_size: int | None, tiles: "TileSize | None" = None
) -> Iterator[Prediction]:
    from .inference.ground.frames import frame_tiles, whole_frames
    from .inference.ground.parts import predict_parts

    if tiles is None:
        parts = whole_frames(video, classifier.preprocessor.bgr, classifier.locator)
        batch_size = 1 if batch_size is None else batch_size
    else:
        parts = frame_tiles(video, classifier.preprocessor, classifier.locator.options, tiles)
    stream = partial(classifier.predict_many, batch_size=batch_size, return_errors=True)
    return predict_parts(stream, parts, video.path)


def _iterate(method: str, name: str, images: Iterable[ImageSource]) -> Iterator[ImageSource]:
    if is_one_image(images):
        raise RsedgeError(
            f"{method} takes several images, and `{name}` is one image or file. For one, call "
            "predict. For a folder, pass its files; for a video, a generator of its frames."
        )
    if not isinstance(images, Iterable) and not hasattr(images, "__getitem__"):
        raise arguments.wrong(name, images, "Give a list or a generator of images.")
    return iter(images)
