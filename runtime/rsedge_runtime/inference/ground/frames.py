"""A video's frames as parts, whole or in tiles."""

from collections.abc import Iterator
from contextlib import closing

from ...errors import ImageError
from ...flight.geotag import UnstatedError
from ...flight.options import CameraOptions
from ...flight.pictures import read_frames
from ...flight.tiles import TileSize
from ...imagery.preprocessor import Preprocessor
from ...progress import log
from ...video import Video
from .locating import Locator
from .parts import Part
from .tiles import lay_on_picture, picture_tiles

_PATIENCE = 30.0  # seconds; by then a KLV sender has repeated all that it knows


def whole_frames(video: Video, bgr: bool, locator: Locator) -> Iterator[Part]:
    with closing(read_frames(video, bgr)) as frames:
        for frame in frames:
            try:
                place = locator.of_picture(frame.size, frame.geotag)
            except ImageError as error:
                raise ImageError(f"at {frame.time:g} s, {error.reason}", video.path) from error
            yield Part(image=frame.source, place=place, time=frame.time)


def frame_tiles(
    video: Video, preprocessor: Preprocessor, options: CameraOptions, size: TileSize
) -> Iterator[Part]:
    """A frame with no tile is passed over, as at take-off. If all are, that is an error."""
    total = 0
    passed_over = 0
    unstated = 0
    reason = ""
    with closing(read_frames(video, preprocessor.bgr)) as frames:
        for frame in frames:
            total += 1
            try:
                layout = lay_on_picture(frame, options, size)
            except ImageError as error:
                passed_over += 1
                reason = f"at {frame.time:g} s, {error.reason}"
                if isinstance(error, UnstatedError):
                    unstated += 1
                if unstated == total and (frame.time or 0) > _PATIENCE and not video.skip:
                    raise ImageError(
                        f"up to {frame.time:g} s, {error.reason}", video.path
                    ) from error
                continue
            yield from picture_tiles(frame, layout, preprocessor)
    if passed_over and passed_over == total and not video.skip:
        raise ImageError(f"none of its frames has a tile: {reason}", video.path)
    if passed_over:
        log.warning("%s: %d of %d frames have no tile: %s", video.path, passed_over, total, reason)
