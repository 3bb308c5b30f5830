"""A live frame's results: one for the whole of it, or one for each tile."""

import time
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import Any

from ...errors import ImageError
from ...flight.live.arrivals import Arrival
from ...flight.tiles import TileSize
from ...imagery.preprocessor import Preprocessor
from ...imagery.sources import path_of
from ...progress import log
from ...redaction import redact_path
from ...video.live.outages import time_of_day
from ..ground.parts import Part
from ..postprocess import Postprocessor
from ..prediction import PLACE_KEYS, Prediction, placed
from .prediction import LivePrediction

Result = LivePrediction | ImageError

_WARNING_SECONDS = 30.0  # between two that frames have no tile


class Answers:
    """Of whole frames.

    Args:
        one: Classifies an image.
    """

    def __init__(
        self, postprocessor: Postprocessor, one: Callable[[Any], Prediction | ImageError]
    ) -> None:
        self._postprocessor = postprocessor
        self._locator = postprocessor.locator
        self._one = one

    def classified(self, number: int, arrival: Arrival) -> list[Result]:
        """None at all if it is left unclassified."""
        try:
            results = self._results(arrival)
        except ImageError as error:
            return [error if arrival.path is None else ImageError(error.reason, arrival.path)]
        return [_of_frame(result, number, arrival) for result in results]

    def unclassified(self, number: int, arrival: Arrival) -> list[Result]:
        """Only a classifier with `keep` answers for a frame that it has dropped."""
        if self._postprocessor.conformal is None:
            return []
        path = path_of(arrival.own)
        result = self._postprocessor.dropped(path and redact_path(path))
        if arrival.geotag and (place := arrival.geotag.overridden(self._locator.options).place()):
            result = placed(result, place)
        return [_of_frame(result, number, arrival)]

    def _results(self, arrival: Arrival) -> list[Prediction]:
        place = None
        if arrival.geotag is not None:
            picture = arrival.picture()
            place = self._locator.of_picture(picture.size, picture.geotag)
        if isinstance(result := self._one(arrival.image), ImageError):
            raise result
        return [result if place is None else placed(result, place)]


class TileAnswers(Answers):
    """A frame without a tile, as at take-off, is left unclassified.

    Args:
        of_parts: Classifies the tiles of an image, given its path.
    """

    def __init__(
        self,
        postprocessor: Postprocessor,
        one: Callable[[Any], Prediction | ImageError],
        preprocessor: Preprocessor,
        of_parts: Callable[[Iterator[Part], str | None], Iterable[Prediction]],
        tile_meters: float | None,
    ) -> None:
        super().__init__(postprocessor, one)
        self._preprocessor = preprocessor
        self._of_parts = of_parts
        self._size = TileSize.of(preprocessor.preprocessing, tile_meters)
        self._warned_at: float | None = None

    def _results(self, arrival: Arrival) -> list[Prediction]:
        from ..ground.tiles import lay_on_picture, picture_tiles

        picture = arrival.picture()
        try:
            layout = lay_on_picture(picture, self._locator.options, self._size)
        except ImageError as error:
            self._warn(arrival, error)
            return []
        return list(
            self._of_parts(picture_tiles(picture, layout, self._preprocessor), picture.path)
        )

    def _warn(self, arrival: Arrival, error: ImageError) -> None:
        if self._warned_at is None or arrival.at - self._warned_at > _WARNING_SECONDS:
            self._warned_at = arrival.at
            log.warning("At %s, frames have no tile: %s", time_of_day(), error.reason)


def _of_frame(result: Prediction, number: int, arrival: Arrival) -> LivePrediction:
    if arrival.path is not None:
        result = replace(result, path=arrival.path, columns=(*result.columns, *PLACE_KEYS))
    return LivePrediction(
        **vars(replace(result, time=arrival.time)),
        frame=number,
        timestamp=arrival.timestamp,
        lag=round(time.monotonic() - arrival.at, 4),
        data=arrival.data,
    )
