"""The parts of a source that each get a result: a video's frames, and tiles."""

from collections import deque
from collections.abc import Generator, Iterator
from contextlib import closing
from dataclasses import dataclass, replace
from typing import Any

from ...errors import ImageError
from ...imagery.geo.positions import Place
from ...imagery.preprocessor import Input
from ..prediction import PixelWindow, Prediction, placed


@dataclass(frozen=True, kw_only=True)
class Part:
    image: Input | None
    place: Place | None = None
    time: float | None = None
    window: PixelWindow | None = None


class PartQueue:
    """Gives a stream the parts' images, and gives each result its part's time and place."""

    def __init__(self, path: str | None) -> None:
        self._path = path
        self._waiting = deque[Part]()

    def images(self, parts: Iterator[Part]) -> Iterator[Any]:
        for part in parts:
            self._waiting.append(replace(part, image=None))
            yield part.image

    def results(
        self, results: Generator[Prediction | ImageError, None, None]
    ) -> Generator[Prediction, None, None]:
        with closing(results):
            for result in results:
                if isinstance(result, ImageError):  # as the model takes no such frames
                    raise ImageError(result.reason, self._path)
                part = self._waiting.popleft()
                result = replace(result, path=self._path, time=part.time, window=part.window)
                yield result if part.place is None else placed(result, part.place)
