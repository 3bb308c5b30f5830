"""Rasters, by GDAL."""

import errno
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from PIL import Image, UnidentifiedImageError

from ...errors import ImageError, join_names
from ...extras import require
from ...storage.files import is_file
from ...storage.locations import Address, variable_of
from ...storage.signatures import TIFF_SIGNATURES
from ..geo import netcdf
from ..matching.names import names_in
from ..products import date_in
from ..sources import path_of
from ..spec import Band
from .base import Block, Mask, Need, OpenRequest, Reader, Window
from .gdal_errors import PICTURE_SUFFIXES, explained, urls_of
from .jpeg import is_turned
from .pillow import PillowReader
from .pillow_limits import is_placed_beside, side_file_matters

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
# GDAL's other colour interpretations that have a common name too.
_SPECTRAL_ROLES = ("coastal", "yellow", "rededge", "nir", "pan")
_WAVELENGTH_TAGS = ("wavelength", "radiation_wavelength", "netcdf_dim_wavelength")
_NANOMETRES = {"nm": 1, "nanometers": 1, "um": 1000, "micrometers": 1000}
_MOST_MICROMETRES = 20  # and no band has so few nanometres
# Not TIFFTAG_DATETIME, which is when the file was written.
_DATE_TAGS = (
    "acquisition_date",
    "acquisitiondatetime",
    "date_acquired",
    "sensing_time",
    "product_start_time",
    "time_coverage_start",
    "exif_datetimeoriginal",
)


class GdalReader(Reader):
    def __init__(self, dataset: Any, source: object) -> None:
        self._dataset = dataset
        self._source = source
        self._place: Georeference | None = None
        self._urls = urls_of(source, dataset.files if dataset.driver == "VRT" else ())
        if not dataset.count:
            inside = join_names(subdatasets(dataset), 4) or "nothing"
            raise ImageError(f"it holds {inside}, and no bands of its own. Make a VRT of one.")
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
        bands = _bands(dataset, roles, source)
        self.bands = None if set(bands) == {Band()} else bands
        dates = netcdf.dates(dataset.tags())
        self.date = _date(dataset) or (dates[0] if len(dates) == 1 else None)
        self.is_ordered = len(dates) < 2  # three days are no red, green and blue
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
            if path is None or (driver and not (is_placed_beside(path) or side_file_matters(path))):
                opening = open_content(request.content, driver)
            else:
                opening = open_dataset(Path(path), driver)
            reader = cls(dataset := request.resources.enter_context(opening), source)
        return PillowReader.whole(request) if _needs_pillow(dataset) else reader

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

    @property
    def block_row_bytes(self) -> int:
        rows: int = self._dataset.block_shapes[0][0]
        return rows * self.width * self.count * self.dtype.itemsize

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


def subdatasets(dataset: Any) -> list[str]:
    """As GDAL names them. rasterio's own list loses the quotes around the file."""
    return [name for key, name in dataset.tags(ns="SUBDATASETS").items() if key.endswith("_NAME")]


def _bands(dataset: Any, roles: Sequence[str], source: object) -> list[Band]:
    variable = variable_of(source)
    descriptions = dataset.descriptions
    if dataset.driver == "netCDF":  # a converted copy keeps the tags, also if its bands have moved
        descriptions = netcdf.band_names(dataset.tags(), dataset.count) or descriptions
    stated = zip(descriptions, dataset.units, dataset.scales, dataset.offsets, strict=True)
    bands = []
    names = []
    for number, (description, unit, scale, offset) in enumerate(stated, 1):
        tags = {key.lower(): value for key, value in dataset.tags(number).items()}
        name = _without_wavelength(description or "", tags.get("wavelength"))
        if not name and dataset.count == 1:
            name = variable.name.rpartition("/")[2] if variable else tags.get("netcdf_varname", "")
        names.append(name)
        role = roles[number - 1]
        is_scaled = (scale, offset) != (1, 0) and scale != 0
        bands.append(
            Band(
                common_name=tags.get("common_name") or (role if role in _SPECTRAL_ROLES else None),
                wavelength=_wavelength(tags, dataset.tags(number, "IMAGERY")),
                unit=unit or None,
                scale=scale if is_scaled else None,
                offset=offset if is_scaled else 0.0,
            )
        )
    return [replace(band, name=name) for band, name in zip(bands, names_in(names), strict=True)]


def _without_wavelength(description: str, wavelength: str | None) -> str:
    """GDAL adds it to the names of ENVI's and Sentinel-2's bands."""
    name = description.partition(", central wavelength")[0]
    if wavelength:
        name = re.sub(rf"(?:^| \(){re.escape(wavelength)}(?: \w+)?\)?$", "", name)
    return name.strip()


def _wavelength(tags: dict[str, str], imagery: dict[str, str]) -> float | None:
    text = next((tags[key] for key in _WAVELENGTH_TAGS if key in tags), None)
    unit = tags.get("wavelength_units") or tags.get("wavelength_unit") or "unknown"
    if text is None:
        text, unit = imagery.get("CENTRAL_WAVELENGTH_UM", ""), "um"
    try:
        value = float(text)
    except ValueError:
        return None
    if unit.lower() == "unknown" and value >= _MOST_MICROMETRES:
        unit = "nm"
    elif unit.lower() == "unknown" and not value.is_integer():  # which may only count the bands
        unit = "um"
    nanometres = round(value * _NANOMETRES.get(unit.lower(), 0), 3)
    return nanometres if 0 < nanometres < np.inf else None


def _date(dataset: Any) -> str | None:
    tags = {key.rpartition("#")[2].lower(): value for key, value in dataset.tags().items()}
    texts = [tags.get(key, "") for key in _DATE_TAGS]
    texts.append(dataset.tags(ns="IMAGERY").get("ACQUISITIONDATETIME", ""))
    if dataset.driver == "ENVI":
        texts.append(dataset.tags(ns="ENVI").get("acquisition_time", ""))
    return date_in(" ".join(texts))


def _open_for_windows(request: OpenRequest) -> Reader:
    from .gdal_access import open_dataset

    source = request.source
    variable = variable_of(source)
    if not isinstance(source, Address) and not is_file(variable.file if variable else source):
        raise FileNotFoundError(errno.ENOENT, "No such file", str(source))
    try:
        with explained(source):
            dataset = request.resources.enter_context(open_dataset(source, windows=True))
    except ImageError as error:
        if variable:
            with explained(variable.file), open_dataset(variable.file) as whole:
                names = [each.name for each in map(variable_of, subdatasets(whole)) if each]
            others = f"Give one of {join_names(names, 24)}" if names else "Give the file itself"
            raise ImageError(f"there is no such variable in it. {others}.") from error
        if isinstance(source, Address) or source.suffix.lower() != ".avif":
            raise
        return PillowReader.whole(request)
    if isinstance(source, Path) and not variable:
        is_placed = not dataset.transform.is_identity or dataset.gcps[0]
        if not is_placed and (_needs_pillow(dataset) or _is_turned(source)):
            return PillowReader.whole(request)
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
