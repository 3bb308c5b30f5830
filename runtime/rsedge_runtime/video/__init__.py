"""A video's frames, each with its time. PyAV is imported only when one is read."""

import os
from collections.abc import Iterator

from .. import arguments
from ..extras import require
from ..imagery.preprocessing import Pixels
from ..storage.locations import refuse_url


class Video:
    """A file, and which of its frames to take.

    Args:
        skip: How many of the frames an earlier run has classified.
    """

    def __init__(self, path: str | os.PathLike[str], every: float | None, skip: int = 0) -> None:
        refuse_url(path)
        self._file = arguments.path("video", path)
        self._every = arguments.optional(arguments.positive, "every", every)
        self.skip = skip
        self.path = os.fspath(path)
        require("A video", "video")

    def frames(self, bgr: bool) -> Iterator[tuple[float, Pixels]]:
        from .decoding import decode

        return decode(self._file, self._every, bgr, self.skip)
