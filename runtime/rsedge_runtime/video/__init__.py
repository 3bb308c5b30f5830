"""A video's frames, each with its time and place. PyAV is imported only when one is read."""

import os
from collections import deque
from collections.abc import Iterator
from contextlib import closing

from .. import arguments
from ..extras import require
from ..imagery.failures import image_errors
from ..imagery.geo.positions import Position
from ..imagery.preprocessing import Pixels
from ..imagery.sources import refuse_url


class Video:
    """Each frame that is taken from `frames` adds its time and position to `stamps`.

    Args:
        skip: How many of the frames an earlier run has classified.
    """

    def __init__(self, path: str | os.PathLike[str], every: float | None, skip: int = 0) -> None:
        refuse_url(path)
        self._file = arguments.path("video", path)
        self._every = arguments.optional(arguments.positive, "every", every)
        self._skip = skip
        self.path = os.fspath(path)
        self.stamps = deque[tuple[float, Position | None]]()
        require("A video", "video")

    def frames(self, bgr: bool) -> Iterator[Pixels]:
        from .decoding import decode
        from .telemetry import Track

        with image_errors(self._file):
            track = Track(self._file)
        with closing(track):
            for time, pixels in decode(self._file, self._every, bgr, self._skip):
                self.stamps.append((time, track.at(time)))
                yield pixels
