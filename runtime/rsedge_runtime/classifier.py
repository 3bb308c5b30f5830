"""`Classifier`: images in, labels out."""

from __future__ import annotations

import os
from collections.abc import AsyncIterable, Iterable, Sequence
from typing import TYPE_CHECKING, Any, Literal, TypeAlias, overload

from . import arguments
from .bundle import Bundle
from .errors import ImageError, RsedgeError
from .flight.options import CameraOptions
from .imagery.preprocessing import Preprocessing
from .inference.session import open_session
from .option_groups import documenting_init, takes
from .options import DataOptions, DecisionOptions, ReadOptions, RunOptions

if TYPE_CHECKING:
    from typing_extensions import Unpack

    from ._keywords import ClassifierKeywords
    from .flight.live.source import Frame, LiveSource
    from .imagery.sources import ImageSource
    from .inference.evaluation import Evaluation
    from .inference.live.prediction import LivePrediction
    from .inference.prediction import Prediction
    from .inference.streams.asynchronous import ResultStream
    from .inference.streams.live import LiveStream

_Live: TypeAlias = (
    "str | os.PathLike[str] | LiveSource | Iterable[ImageSource | Frame]"
    " | AsyncIterable[ImageSource | Frame]"
)

# They take as long to import as a network takes to load, so the two go on side by side.
_NEEDED_LATER = (f"{__package__}.inference.predictor", "cykooz_resizer")
_BY_THE_TAGS = CameraOptions()
_AS_IT_IS = ReadOptions()
_LABEL_ONLY = DecisionOptions()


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
        embeddings: Give each prediction its `embedding`.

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
        embeddings: bool = False,
        **options: Unpack[ClassifierKeywords],
    ) -> None:
        self._open(
            Bundle.open(bundle),
            RunOptions.among(options),
            DecisionOptions.among(options),
            ReadOptions.among(options),
            CameraOptions.among(options),
            bgr,
            stack,
            bool(embeddings),
        )

    def _open(
        self,
        bundle: Bundle,
        running: RunOptions,
        decisions: DecisionOptions,
        reading: ReadOptions,
        camera: CameraOptions,
        bgr: bool,
        stack: bool,
        embeddings: bool,
    ) -> None:
        self._settings = running, decisions, reading, camera, bgr, stack, embeddings
        if bgr or reading != _AS_IT_IS or decisions != _LABEL_ONLY:
            from .inference.predictor import check_options

            check_options(bundle, decisions, reading, bgr)  # now, as an engine may take minutes
        # These four are for the rest of rsedge, and no part of the public interface.
        self.session = open_session(bundle, running, embeddings, meanwhile=_NEEDED_LATER)
        from .inference.predictor import Predictor

        self.predictor = Predictor(self.session, decisions, reading, camera, bgr, stack)
        self.preprocessor = self.predictor.preprocessor
        self.postprocessor = self.predictor.postprocessor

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
        result = self.predict_or_error(image)
        del image  # the error's traceback holds this frame
        if isinstance(result, ImageError):
            raise result
        return result

    @overload
    def predict_many(
        self,
        images: Iterable[ImageSource] | AsyncIterable[ImageSource],
        *,
        batch_size: int | None = None,
        return_errors: Literal[False] = False,
        background: bool | None = None,
    ) -> ResultStream[Prediction]: ...

    @overload
    def predict_many(
        self,
        images: Iterable[ImageSource] | AsyncIterable[ImageSource],
        *,
        batch_size: int | None = None,
        return_errors: bool,
        background: bool | None = None,
    ) -> ResultStream[Prediction | ImageError]: ...

    def predict_many(
        self,
        images: Iterable[ImageSource] | AsyncIterable[ImageSource],
        *,
        batch_size: int | None = None,
        return_errors: bool = False,
        background: bool | None = None,
    ) -> ResultStream[Prediction] | ResultStream[Prediction | ImageError]:
        """Classify images lazily and in order, on all cores and in bounded memory.

        It reads a few batches ahead and copies frames as it reads them, so the source may be
        endless and may reuse its buffer. Each result comes as soon as it is ready. If the source
        raises, its error comes after the results of all that it gave.

        Args:
            images: Any iterable of images, or an asynchronous one.
            batch_size: The most images in a batch. By default, the backend's fastest.
            return_errors: Yield an unreadable image's `ImageError` in its place, and go on.
            background: Whether a thread of its own reads the source, so that a source which waits
                holds up no result. By default one does, but for lists. Pass False for a source
                that only the calling thread may touch, such as an SQLite query.

        Returns:
            A generator of results, which also works with `async for`. Closing it, or the
            classifier, stops the stream.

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
        return self.predictor.many(images, batch_size, background, return_errors)

    @overload
    def predict_live(
        self,
        frames: _Live,
        *,
        queue_size: int = 1,
        return_errors: Literal[False] = False,
        tiles: bool = False,
        tile_meters: float | None = None,
    ) -> LiveStream[LivePrediction]: ...

    @overload
    def predict_live(
        self,
        frames: _Live,
        *,
        queue_size: int = 1,
        return_errors: bool,
        tiles: bool = False,
        tile_meters: float | None = None,
    ) -> LiveStream[LivePrediction | ImageError]: ...

    def predict_live(
        self,
        frames: _Live,
        *,
        queue_size: int = 1,
        return_errors: bool = False,
        tiles: bool = False,
        tile_meters: float | None = None,
    ) -> LiveStream[LivePrediction] | LiveStream[LivePrediction | ImageError]:
        """Classify the newest frames of a source that doesn't wait, and count those dropped.

        With the classifier's `keep`, a dropped frame is not lost. It comes in its turn, with a
        result whose `keep` and `dropped` are True.

        Args:
            frames: A stream's address, or any iterable of images or of `Frame`s, also an
                asynchronous one, such as a camera's generator. A `LiveSource` adds options to them.
            queue_size: How many frames may wait. The oldest makes way for the newest.
            return_errors: Yield a torn frame's `ImageError` in its place, and go on.
            tiles: Classify each frame's tiles. A frame that has none counts as dropped.
            tile_meters: With `tiles`, their side on the ground. By default, the model's.

        Returns:
            The stream, which starts when it is iterated over.

        Raises:
            ImageError: A frame can't be read, when its turn comes.
            BackendError: The classifier is closed, or the backend fails or gives NaN.
            RsedgeError: `frames` is one image or a file's name, or another argument is wrong. While
                it runs: a port can't be opened, or a password is refused.

        Example:
            >>> camera = iter(["scenes/forest/forest_001.jpg"])
            >>> with Classifier("bundle").predict_live(camera) as live:
            ...     for number, result in live:
            ...         print(number, result.label)
            0 forest
            >>> live.received, live.dropped
            (1, 0)
        """
        return self.predictor.live(
            frames,
            self.predict_or_error,
            queue_size=queue_size,
            return_errors=return_errors,
            tiles=tiles,
            tile_meters=_tile_meters(tiles, tile_meters),
        )

    def predict_tiles(
        self, image: ImageSource, *, tile_meters: float | None = None, batch_size: int | None = None
    ) -> ResultStream[Prediction]:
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
        meters = arguments.optional(arguments.positive, "tile_meters", tile_meters)
        return self.predictor.tiles(image, meters, batch_size)

    def predict_video(
        self,
        video: str | os.PathLike[str],
        *,
        every: float | None = None,
        batch_size: int = 1,
        tiles: bool = False,
        tile_meters: float | None = None,
    ) -> ResultStream[Prediction]:
        """Classify a video's frames in order, in bounded memory. It needs the `video` extra.

        HDR frames are mapped to SDR. After damage, no frame gives a result until the next key
        frame, and a warning names the gap.

        Args:
            video: A file such as an MP4, MOV, MKV, MPEG-TS or AVI. Positions come from the
                telemetry in a .SRT or .ASS file of its name, its subtitle track or its KLV track.
            every: Take the first frame of each span of so many seconds. By default, all frames.
            batch_size: The most frames or tiles in a batch. Each frame that waits takes its whole
                size in memory.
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
        from .video import Video

        meters = _tile_meters(tiles, tile_meters)
        if tiles:
            return self.predictor.frame_tiles(Video(video, every), meters, batch_size)
        return self.predictor.frames(Video(video, every), batch_size)

    def evaluate(
        self,
        data: str | os.PathLike[str],
        *,
        images: str | os.PathLike[str] | None = None,
        columns: Sequence[str] | None = None,
        corruptions: bool = False,
    ) -> Evaluation:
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
        finding = DataOptions(images=images, columns=columns, stack=self.preprocessor.stack)
        return self.predictor.evaluate(data, finding, corruptions)

    def close(self) -> None:
        """Stop its streams, and free the backend. Leaving a `with` block does this."""
        self.predictor.stop_streams()
        self.session.close()

    # For the rest of rsedge, as the attributes above are.
    def predict_or_error(self, image: Any) -> Prediction | ImageError:
        if not isinstance(image, self.preprocessor.REREADABLE):
            image = self.preprocessor.snapshot(image)
        return self.postprocessor.result(self.session.answer(image, self.preprocessor), image)

    def __enter__(self) -> Classifier:
        return self

    def __exit__(self, *_exception: object) -> None:
        self.close()

    def __getstate__(self) -> tuple[Any, ...]:
        return self.session.bundle, *self._settings

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        self._open(*state)


def _tile_meters(tiles: bool, tile_meters: float | None) -> float | None:
    meters = arguments.optional(arguments.positive, "tile_meters", tile_meters)
    if meters and not tiles:
        raise RsedgeError("`tile_meters` is the size of tiles. Add `tiles=True`.")
    return meters


def open_classifier(
    bundle: str | os.PathLike[str],
    running: RunOptions,
    decisions: DecisionOptions = _LABEL_ONLY,
    reading: ReadOptions = _AS_IT_IS,
    *,
    bgr: bool = False,
    stack: bool = False,
    camera: CameraOptions = _BY_THE_TAGS,
    embeddings: bool = False,
) -> Classifier:
    """As `Classifier(...)`, for a caller that has the option groups."""
    classifier = Classifier.__new__(Classifier)
    classifier._open(
        Bundle.open(bundle), running, decisions, reading, camera, bgr, stack, embeddings
    )
    return classifier
