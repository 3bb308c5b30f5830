"""A photo or a video's frame, with what is stated of its camera."""

from collections.abc import Generator
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ..imagery.failures import image_errors
from ..imagery.open import open_image
from ..imagery.sources import path_of
from ..video import Video
from .geotag import Geotag, Size
from .options import CameraOptions
from .pose import Shot
from .telemetry.exif import read_tags


@dataclass(frozen=True, kw_only=True, eq=False)
class Picture:
    source: Any  # as `open_image` takes it
    size: Size  # when upright
    geotag: Geotag
    path: str | None = None
    time: float | None = None  # of a frame, in seconds

    def shot(self, options: CameraOptions) -> Shot:
        """Raises ImageError, with the option that gives each missing part."""
        return self.geotag.overridden(options).shot(self.size)


def read_photo(source: object) -> Picture:
    """Nothing is decoded, unless it is of a kind that has no tags."""
    if (found := read_tags(source)) is None:
        with open_image(source) as view:
            found = (view.reader.width, view.reader.height), Geotag()
    return Picture(source=source, size=found[0], geotag=found[1], path=path_of(source))


def read_frames(video: Video, bgr: bool = False) -> Generator[Picture, None, None]:
    from .telemetry.track import Track  # which needs PyAV

    with image_errors(video.path):
        track = Track(Path(video.path))
    with closing(track):
        for time, pixels in video.frames(bgr):
            size = pixels.shape[1], pixels.shape[0]
            geotag = track.at(time)
            yield Picture(source=pixels, size=size, geotag=geotag, path=video.path, time=time)
