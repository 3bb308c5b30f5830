"""The parts of a source that each get a result: a video's frames, and tiles."""

from collections import deque
from collections.abc import Callable, Generator, Iterator
from contextlib import closing
from dataclasses import dataclass, replace
from typing import Any

from ...errors import ImageError
from ...imagery.geo.positions import Place
from ...imagery.preprocessor import Input
from ..prediction import PixelWindow, Prediction, placed

# As `Classifier.predict_many` with `return_errors`, whose generator can be closed.
Stream = Callable[[Iterator[Any]], Any]


@dataclass(frozen=True, kw_only=True)
class Part:
    image: Input | None
    place: Place | None = None
    time: float | None = None
    window: PixelWindow | None = None


def predict_parts(stream: Stream, parts: Iterator[Part], path: str | None) -> Iterator[Prediction]:
    """The stream's arguments are checked now."""
    waiting = deque[Part]()

    def images() -> Iterator[Input | None]:
        for part in parts:
            waiting.append(replace(part, image=None))
            yield part.image

    return _joined(stream(images()), waiting, path)


def _joined(
    results: Generator[Prediction | ImageError, None, None], parts: deque[Part], path: str | None
) -> Iterator[Prediction]:
    with closing(results):
        for result in results:
            if isinstance(result, ImageError):  # as the model takes no such frames
                raise ImageError(result.reason, path)
            part = parts.popleft()
            yield placed(replace(result, path=path, time=part.time, window=part.window), part.place)
