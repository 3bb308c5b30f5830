"""Rasters, by GDAL."""

import errno
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from PIL import Image, UnidentifiedImageError

from ...errors import ImageError
from ...extras import require
from ...storage.files import is_file
from ..matching.names import is_placeholder
from ..sources import TIFF_SIGNATURES, Address, path_of
from ..spec import Band
from .base import Block, Mask, Need, OpenRequest, Reader, Window
from .gdal_errors import PICTURE_SUFFIXES, explained, urls_of
from .jpeg import is_turned
from .pillow import PillowReader
from .pillow_limits import side_file_matters

if TYPE_CHECKING:
    from ..geo.georeference import Georeference

# By a file's first bytes. Left to guess, GDAL would also open formats that name other files.
_DRIVERS = {
    **dict.fromkeys(TIFF_SIGNATURES, "GTiff"),
    b"\xff\xd8\xff": "JPEG",
    b"\x89PNG": "PNG",
    b"BM": "BMP",
    b"RIFF": "WEBP",
    b"\0\0\0\x0cjP": "JP2OpenJPEG",
    b"\xff\x4f\xff\x51": "JP2OpenJPEG",
}
_COLOURS = ("red", "green", "blue")


class GdalReader(Reader):
    def __init__(self, dataset: Any, source: object) -> None:
        self._dataset = dataset
        self._source = source
        self._place: Georeference | None = None
        self._urls = urls_of(source, dataset.files if dataset.driver == "VRT" else ())
        if not dataset.count:
            raise ImageError("it holds no bands of its own. Make a VRT of the dataset in it.")
        if any(name.startswith("complex") for name in dataset.dtypes):
            raise ImageError("its values are complex numbers. Convert them to an amplitude first.")
        self.height = dataset.height
        self.width = dataset.width
        self.count = dataset.count
        self.dtype = np.result_type(*set(dataset.dtypes))
        roles = [role.name for role in dataset.colorinterp]
        if set(_COLOURS) <= set(roles):
            self.colours = tuple(roles.index(colour) + 1 for colour in _COLOURS)
        if "alpha" in roles and self.count > 1:
            self.alpha = roles.index("alpha") + 1
        if roles[0] == "palette":
            with suppress(ValueError):  # it says so, and has none
                self.palette = np.array(list(dataset.colormap(1).values()), np.uint8)
        bands = [_band(dataset, index) for index in range(self.count)]
        self.bands = None if set(bands) == {Band()} else bands
        self.nodata = dataset.nodata if len(set(map(str, dataset.nodatavals))) == 1 else None
        self._masks = [{flag.name for flag in flags} for flags in dataset.mask_flag_enums]

    @classmethod
    def open(cls, request: OpenRequest) -> Reader:
        source = request.source
        path = path_of(request.source)
        if request.need is Need.WINDOWS:
            return _open_for_windows(request)
        driver = next((x for mark, x in _DRIVERS.items() if request.content.startswith(mark)), None)
        if driver is None and (path is None or path.lower().endswith(PICTURE_SUFFIXES)):
            raise UnidentifiedImageError
        require("It is damaged, or no plain 8-bit picture. Reading such a file", "geo")
        from .gdal_access import open_content, open_dataset

        with explained(source):
            if path is None or (driver and not side_file_matters(path)):
                opening = open_content(request.content, driver)
            else:
                opening = open_dataset(Path(path), driver)
            reader = cls(dataset := request.resources.enter_context(opening), source)
        return PillowReader.whole(request.content) if _needs_pillow(dataset) else reader

    def read(self, bands: Sequence[int], window: Window, shape: tuple[int, int]) -> Block:
        dataset = self._dataset
        values = np.empty((*shape, len(bands)), self.dtype)
        with explained(self._source, self._urls):
            if len(set(dataset.dtypes)) == 1:
                dataset.read(list(bands), out=values.transpose(2, 0, 1), window=window)
            else:
                for index, band in enumerate(bands):
                    values[:, :, index] = dataset.read(band, window=window, out_shape=shape)
            return values, self._gaps(values, bands, window)

    @property
    def georeference(self) -> "Georeference":
        from ..geo.georeference import Georeference

        if self._place is None:
            with explained(self._source, self._urls):
                self._place = Georeference.of(self._dataset, self._source)
        return self._place

    def _gaps(self, values: Any, bands: Sequence[int], window: Window) -> Mask | None:
        def of_gdal(band: int) -> Mask:
            mask = self._dataset.read_masks(band, window=window, out_shape=values.shape[:2])
            return np.asarray(mask == 0)

        kinds = [self._masks[band - 1] for band in bands]
        if all(kind & {"all_valid", "alpha"} for kind in kinds):
            return None
        gaps = np.zeros((len(bands), *values.shape[:2]), bool)
        for index, (band, kind) in enumerate(zip(bands, kinds, strict=True)):
            if "per_dataset" in kind and "alpha" not in kind:
                return of_gdal(band)[:, :, None]
            nodata = self._dataset.nodatavals[band - 1]
            if "nodata" in kind and self.dtype.kind in "iu" and float(nodata or 0).is_integer():
                gaps[index] = values[:, :, index] == int(nodata or 0)  # GDAL would read it again
            elif not kind & {"all_valid", "alpha"}:
                gaps[index] = of_gdal(band)
        return gaps.transpose(1, 2, 0)


def _band(dataset: Any, index: int) -> Band:
    name = dataset.descriptions[index] or ""
    scale = dataset.scales[index]
    offset = dataset.offsets[index]
    return Band(
        name=None if is_placeholder(name) else name,
        unit=dataset.units[index] or None,
        scale=None if (scale, offset) == (1, 0) else scale,
        offset=offset,
    )


def _open_for_windows(request: OpenRequest) -> Reader:
    from .gdal_access import open_dataset

    source = request.source
    if not isinstance(source, Address) and not is_file(source):
        raise FileNotFoundError(errno.ENOENT, "No such file", str(source))
    try:
        with explained(source):
            dataset = request.resources.enter_context(open_dataset(source, windows=True))
    except ImageError:
        if isinstance(source, Address) or source.suffix.lower() != ".avif":
            raise
        return PillowReader.whole(request.content)
    if isinstance(source, Path):
        is_placed = not dataset.transform.is_identity or dataset.gcps[0]
        if not is_placed and (_needs_pillow(dataset) or _is_turned(source)):
            return PillowReader.whole(request.content)
    with explained(source):  # GDAL looks for a mask only now
        return GdalReader(dataset, source)


def _needs_pillow(dataset: Any) -> bool:
    """GDAL doesn't turn a photo upright, make RGB of CMYK as Pillow does, or widen 4 bits to 8."""
    turned = dataset.tags().get("EXIF_Orientation", "1") != "1"
    cmyk = dataset.tags(ns="IMAGE_STRUCTURE").get("SOURCE_COLOR_SPACE") in ("CMYK", "YCbCrK")
    narrow = dataset.count == 1 and dataset.colorinterp[0].name != "palette"
    narrow = narrow and dataset.tags(1, "IMAGE_STRUCTURE").get("NBITS") in ("1", "2", "4")
    return turned or cmyk or narrow


def _is_turned(path: Path) -> bool:
    with suppress(Exception), Image.open(path) as image:
        return (image.format != "PNG" or "exif" in image.info) and is_turned(image)
    return False
