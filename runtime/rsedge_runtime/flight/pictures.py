"""A photo or a video's frame, with what is stated of its camera."""

import math
from collections.abc import Generator
from contextlib import closing, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import ImageError
from ..imagery.failures import image_errors
from ..imagery.matching.ground import metres, scene_limits
from ..imagery.open import open_image
from ..imagery.preprocessing import Preprocessing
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


def require_one_scene(model: Preprocessing, geotag: Geotag, size: Size) -> None:
    """Refuse a picture that is to get one class, if it is known to cover far more ground."""
    limits = scene_limits(model)
    if limits is None or model.imagery is None:
        return
    if geotag.pitch is None:  # no view covers less than the one straight down
        geotag = replace(geotag, pitch=-90.0, yaw=None)
    side = 0.0
    with suppress(ImageError):
        x, y = geotag.view(size)[0].footprint(4).T
        side = math.sqrt(abs(x @ np.roll(y, 1) - y @ np.roll(x, 1)) / 2)
    if side > limits[1]:
        raise ImageError(
            f"it covers {metres(side)} a side, and the model's scenes cover "
            f"{metres(model.imagery.tile_meters or 0)}. Classify it tile by tile, with "
            "`tiles`; in Python, a photo goes to predict_tiles."
        )
