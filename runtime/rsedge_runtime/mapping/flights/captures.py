"""What is kept of each picture: its tags, its tiles' classes and a thumbnail, but no pixels."""

import io
import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from PIL import Image

from ...classifier import Classifier
from ...errors import BackendError, ImageError
from ...flight.blanks import without_blanks
from ...flight.camera import Camera, Points
from ...flight.geotag import Geotag
from ...flight.pictures import Picture
from ...flight.pose import Shot
from ...flight.tiles import TileSize, Tiling, cut_tiles, lay_tiles, read_picture
from ...imagery.sources import Tile
from ...imagery.transforms.rendering import for_display

_PREVIEW_PIXELS = 200_000  # in which features are found; at 480,000, no more pairs match
_MOST_RESCALING = 1.2  # of a picture's height, before its tiles are cut again
_MOST_TILTING = 12.0  # degrees, likewise
_COPY_LEVELS = 2.0  # by which compression may change the mean of a part of a picture


@dataclass(frozen=True)
class Cut:
    """A picture's tiles, as they were cut for one guess at its pose."""

    shot: Shot
    corners: Points  # tiles x 4 x 2, in pixels
    probabilities: NDArray[np.float32]  # tiles x the map's classes
    shares: NDArray[np.float32]  # of each tile that has data
    reason: str | None = None  # why there is no tile

    def __len__(self) -> int:
        return len(self.corners)

    def suits(self, shot: Shot) -> bool:
        """Whether the model saw the tiles at about the right scale and shape."""
        ours = self.shot.pose
        rescaling = abs(math.log(shot.pose.height / ours.height))
        is_level = ours.rotation[2] @ shot.pose.rotation[2] > math.cos(math.radians(_MOST_TILTING))
        return bool(rescaling < math.log(_MOST_RESCALING) and is_level)


@dataclass(frozen=True, kw_only=True)
class Capture:
    path: str | None
    time: float | None
    geotag: Geotag
    shot: Shot  # by the tags
    ground: float  # the elevation below it
    cut: Cut
    thumbnail: bytes  # a JPEG


class Cutter:
    """Decodes a picture once, for its tiles and for its preview."""

    def __init__(self, classifier: Classifier, size: TileSize, classes: int) -> None:
        self._classifier = classifier
        self._size = size
        self._classes = classes

    def cut(self, picture: Picture, shot: Shot) -> tuple[Cut, Image.Image]:
        camera = shot.camera
        small = _preview_size(camera)
        reason = None
        try:
            tiling = lay_tiles(shot, self._size)
        except ImageError as error:  # it may still tie others together
            reason = error.reason
            tiling = Tiling(camera, camera.corners[None], camera.centre[None], self._size.meters)
        preprocessor = self._classifier.preprocessor
        whole = read_picture(preprocessor, picture.source, tiling, min(small))
        preview = _preview(whole, small)
        whole = without_blanks(whole, preview, preprocessor.options)
        tiles = [] if reason else list(cut_tiles(whole, tiling, self._classifier.preprocessing))
        shares = np.array([1 if x.valid is None else x.valid.mean() for x in tiles], np.float32)
        kept = np.flatnonzero(shares)
        probabilities = self._classify([tiles[index] for index in kept])
        if tiles and not len(kept):
            reason = "it is blank. Leave it out."
        cut = Cut(shot, tiling.corners[kept], probabilities, shares[kept], reason)
        return cut, preview

    def _classify(self, tiles: list[Tile]) -> NDArray[np.float32]:
        classifier = self._classifier
        wants_unknown = self._classes > len(classifier.classes)
        probabilities = np.zeros((len(tiles), self._classes), np.float32)
        results = classifier.predict_many(tiles)  # type: ignore[arg-type]
        for result, row in zip(results, probabilities, strict=True):
            if wants_unknown and result.unknown is None:
                raise BackendError(
                    f"The {classifier.backend} backend gives no `unknown`. Use another."
                )
            if wants_unknown and result.unknown:
                row[-1] = 1
            else:
                row[: len(result.probabilities)] = result.probabilities
        return probabilities


def is_copy(preview: Image.Image, thumbnail: bytes) -> bool:
    """Whether the two show the same, also if one was resized or saved again."""
    images = preview, Image.open(io.BytesIO(thumbnail))
    first, second = (np.asarray(x.resize((16, 16), Image.Resampling.BOX), float) for x in images)
    return bool(np.abs(first - second).mean() < _COPY_LEVELS)


def thumbnail_of(preview: Image.Image) -> bytes:
    file = io.BytesIO()
    preview.save(file, "JPEG", quality=60)
    return file.getvalue()


def _preview_size(camera: Camera) -> tuple[int, int]:
    zoom = min(math.sqrt(_PREVIEW_PIXELS / (camera.width * camera.height)), 1)
    return max(round(zoom * camera.width), 1), max(round(zoom * camera.height), 1)


def _preview(whole: Tile, size: tuple[int, int]) -> Image.Image:
    image = whole.values
    if isinstance(image, np.ndarray):
        image = Image.fromarray(image if image.dtype == np.uint8 else for_display(image))
    preview: Image.Image = image.resize(size, Image.Resampling.BILINEAR, reducing_gap=2)
    return preview.convert("RGB")
