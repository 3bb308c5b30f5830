"""Pictures, by Pillow: the fast path, for all that it is sure to read rightly."""

import io
import logging
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray
from PIL import ExifTags, Image, ImageMode, ImageOps, UnidentifiedImageError

from ...errors import ImageError
from ...extras import is_installed
from ..failures import MOST_PIXELS
from ..sources import path_of
from .arrays import part_of
from .base import Block, Need, OpenRequest, Reader, Window
from .jpeg import JPEG_FORMATS, is_turned
from .pillow_limits import (
    has_lost_bands,
    has_tags,
    is_deep,
    is_geotiff,
    is_placed_beside,
    misreads,
    side_file_matters,
)

if TYPE_CHECKING:
    from ..geo.georeference import Georeference

_BIG_ENDIAN_BIGTIFF = b"MM\0+"  # which Pillow takes for a damaged TIFF
_SIDEWAYS = range(5, 9)  # EXIF orientations

# Pillow logs an error of a TIFF with many bands, which only means that GDAL will read it.
logging.getLogger("PIL.TiffImagePlugin").addFilter(
    lambda record: not str(record.msg).startswith("More samples per pixel")
)


class PillowReader(Reader):
    """Upright by its EXIF tags. A palette and CMYK become RGB, and a clear colour alpha."""

    def __init__(self, image: Image.Image, is_own: bool = False) -> None:
        if 0 in image.size:
            raise ImageError("the image has no pixels. Check how it was cropped.")
        self._image = image
        self._is_own = is_own
        self._mode = _plain_mode(image)
        self._is_turned = False
        self._array: NDArray[Any] | None = None
        self._placed_by: Path | bytes | None = None  # a file with side files, or a GeoTIFF
        self._place: Georeference | None = None
        self.width, self.height = image.size
        self.count = Image.getmodebands(self._mode)
        self.colours = (1, 2, 3) if self.count > 2 else None
        self.alpha = self.count if self._mode in ("LA", "RGBA") else None
        self.dtype = np.dtype(ImageMode.getmode(self._mode).typestr).newbyteorder("=")
        if image.width * image.height > MOST_PIXELS:
            raise Image.DecompressionBombError

    @classmethod
    def open(cls, request: OpenRequest) -> Reader | None:
        if isinstance(image := request.source, Image.Image):
            if is_deep(image) and len(image.getbands()) > 1:
                raise ImageError(
                    "Pillow cuts this image to 8 bits, and it has more than 8 bits a band. "
                    "Pass its path or an array."
                )
            if has_lost_bands(image) and len(image.getbands()) < 3:
                raise ImageError("Pillow reads only this image's first band. Pass its path.")
            return cls(image)._upright()
        if request.need is Need.WINDOWS or request.content.startswith(_BIG_ENDIAN_BIGTIFF):
            return None
        try:
            image = Image.open(io.BytesIO(request.content))
        except (UnidentifiedImageError, ValueError):
            return None
        reader = cls(image, is_own=True)
        if misreads(image, request.content, request.need):
            return None
        if (path := path_of(request.source)) and side_file_matters(path):
            return None
        reader.jpeg = request.content if image.format in JPEG_FORMATS else None
        return reader._of_file(request)

    @classmethod
    def whole(cls, request: OpenRequest) -> Reader:
        """Whatever `open` would say."""
        return cls(Image.open(io.BytesIO(request.content)), is_own=True)._of_file(request)

    def picture(self, least: int | None) -> Image.Image | None:
        if self.dtype != np.uint8:
            return None
        if self.alpha and self._decoded.getchannel("A").histogram()[0]:
            return None
        self._draft(least)
        return self._decoded if self._mode == "RGB" else self._decoded.convert("RGB")

    def read(self, bands: Sequence[int], window: Window, shape: tuple[int, int]) -> Block:
        if self._array is None:
            self._array = np.asarray(self._decoded, self.dtype).reshape(self.height, -1, self.count)
        return part_of(self._array, bands, window, shape)

    @property
    def may_be_placed(self) -> bool:  # type: ignore[override]  # it is asked of few images
        if self._placed_by is None or not (is_installed("rasterio") and is_installed("pyproj")):
            return False
        with suppress(ImageError):  # a map says what is wrong with its georeferencing
            return isinstance(self._placed_by, bytes) or self.georeference.is_placed
        return False

    @property
    def georeference(self) -> "Georeference":
        from ..geo.georeference import Georeference
        from .gdal_access import open_content, open_dataset
        from .gdal_errors import explained

        source = self._placed_by
        if source is not None and self._place is None:
            opening = (
                open_dataset(source) if isinstance(source, Path) else open_content(source, "GTiff")
            )
            with explained(source), opening as dataset:
                self._place = Georeference.of(dataset, source)
        return self._place or Georeference()

    def _of_file(self, request: OpenRequest) -> "PillowReader":
        self.has_tags = has_tags(self._image)
        if (path := path_of(request.source)) and is_placed_beside(path):
            self._placed_by = Path(path)
        elif is_geotiff(self._image):
            self._placed_by = request.content
        return self._upright()

    def _draft(self, least: int | None) -> None:
        if least is not None and self._is_own and self._image.format in JPEG_FORMATS:
            self._image.draft(None, (least, least))

    def _upright(self) -> "PillowReader":
        if self._image.format not in JPEG_FORMATS:
            self._image.load()  # which may find EXIF tags, and turns a TIFF
        self._is_turned = is_turned(self._image)
        self.width, self.height = self._image.size
        if self._is_turned and self._image.getexif()[ExifTags.Base.Orientation] in _SIDEWAYS:
            self.height, self.width = self._image.size
        return self

    @property
    def _decoded(self) -> Image.Image:
        # No `cached_property`: before Python 3.12, it would let only one thread decode at a time.
        self._image.load()
        if self._is_turned:
            self._image = ImageOps.exif_transpose(self._image)
            self._is_turned = False
        if self._image.mode != self._mode:
            self._image = self._image.convert(self._mode)
        return self._image


def _plain_mode(image: Image.Image) -> str:
    if image.mode.startswith(("I", "F")):
        return image.mode
    has_alpha = image.mode in ("LA", "La", "PA", "RGBA", "RGBa") or "transparency" in image.info
    mode = "L" if image.mode in ("1", "L", "LA", "La") else "RGB"
    return f"{mode}A" if has_alpha else mode
