"""A scene with a file for each band. Coarser bands are repeated onto the grid of the finest."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path, PurePosixPath
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from ....errors import ImageError
from ....extras import require
from ....storage.locations import Stack, variable_of
from ...failures import image_errors
from ...finding import MOST_BAND_FILES, band_files
from ...products import date_in
from ...products.search import products_among
from ...spec import Band
from ..base import Block, Mask, OpenRequest, Reader, Window, nearest
from .naming import band_names

if TYPE_CHECKING:
    from ...geo.georeference import Georeference

Indices = NDArray[np.intp]

_GROUND_SLACK = 0.75  # of a coarse pixel; Landsat's panchromatic band is half of its own off


class Sampling:
    """What to read of a part, to have its pixels at these rows and columns."""

    def __init__(self, rows: Indices, columns: Indices) -> None:
        top, bottom = int(rows[0]), int(rows[-1]) + 1
        left, right = int(columns[0]), int(columns[-1]) + 1
        self.window = (top, bottom), (left, right)
        self.shape = min(bottom - top, len(rows)), min(right - left, len(columns))
        self._ys = (rows - top) * self.shape[0] // (bottom - top)
        self._xs = (columns - left) * self.shape[1] // (right - left)

    def spread(self, plane: NDArray[Any]) -> NDArray[Any]:
        if self.shape == (len(self._ys), len(self._xs)):
            return plane
        return plane.take(self._ys, 0).take(self._xs, 1)


class StackReader(Reader):
    """Each of its `layers` is a band of a part. It has the size and the position of `grid`."""

    def __init__(self, layers: Sequence[tuple[Reader, int]], grid: Reader | None = None) -> None:
        self._layers = list(layers)
        self._parts = list(dict.fromkeys(part for part, _ in layers))
        self._grid = grid or finest(self._parts)
        self.height = self._grid.height
        self.width = self._grid.width
        self.count = len(layers)
        self.dtype = np.result_type(*{part.dtype for part in self._parts})
        if len({str(part.nodata) for part in self._parts}) == 1:
            self.nodata = self._grid.nodata
        if len(products := {part.product for part in self._parts} - {None}) == 1:
            self.product = products.pop()
        if len(dates := {part.date for part in self._parts} - {None}) == 1:
            self.date = dates.pop()
        if any(part.bands for part in self._parts):
            self.bands = [part.bands[x - 1] if part.bands else Band() for part, x in layers]

    @classmethod
    def open(cls, request: OpenRequest) -> Reader:
        """Of listed files, or of a folder."""
        source = request.source
        is_listed = isinstance(source, Stack)
        files = source.files if is_listed else band_files(Path(source))
        if not 1 < len(files) <= MOST_BAND_FILES:
            if is_listed:
                raise ImageError(f"over {MOST_BAND_FILES} bands. Give fewer.")
            raise _no_stack()
        if not is_listed and products_among(band_files(Path(source))):
            raise ImageError(
                "it holds more than one product, capture or image. Give one of them, a product "
                "by its metadata file and a capture by its first band."
            )
        what = "A scene with a file for each band" if is_listed else "A folder, as one scene,"
        require(what, "geo", also=("pyproj",))
        parts = []
        for file in files:
            with image_errors(file):
                parts.append(request.open_part(file))
            if not is_listed and len(parts[-1].data_bands) > 1:
                raise _no_stack(
                    f"{file.name} has several bands. Move that away, or give the files."
                )
        stack = StackReader([(part, band) for part in parts for band in part.data_bands])
        stack.is_ordered = is_listed and source.is_ordered
        stack.require_same_ground(dict(zip(parts, map(str, files), strict=True)))
        stack._learn_from(
            [PurePosixPath(str(file)).stem for file in files if not variable_of(file)]
        )
        if coloured := next((part for part in parts if part.colours), None):
            places = (stack._layers.index((coloured, band)) for band in coloured.colours or ())
            stack.colours = tuple(place + 1 for place in places)
        return stack

    def read(self, bands: Sequence[int], window: Window, shape: tuple[int, int]) -> Block:
        values = np.empty((*shape, len(bands)), self.dtype)
        gaps = np.zeros((len(bands), *shape), bool)
        for index, number in enumerate(bands):
            part, band = self._layers[number - 1]
            sampling = Sampling(*self.pixels_of(part, window, shape))
            stored, missing = part.read([band], sampling.window, sampling.shape)
            values[:, :, index] = sampling.spread(stored[:, :, 0])
            if missing is not None:
                gaps[index] = sampling.spread(missing[:, :, 0])
            if part.alpha and (part, part.alpha) not in self._layers:
                alpha, _ = part.read([part.alpha], sampling.window, sampling.shape)
                gaps[index] |= sampling.spread(alpha[:, :, 0] == 0)
        return values, gaps.transpose(1, 2, 0) if gaps.any() else None

    def clouds(self, window: Window, shape: tuple[int, int]) -> Mask | None:
        """Those of any part, as the parts may be of several days."""
        found = None
        for part in {(x.product, x.date): x for x in self._parts if x.product}.values():
            sampling = Sampling(*self.pixels_of(part, window, shape))
            if (own := part.clouds(sampling.window, sampling.shape)) is not None:
                found = sampling.spread(own) if found is None else found | sampling.spread(own)
        return found

    @property
    def georeference(self) -> "Georeference":
        return self._grid.georeference

    @property
    def block_row_bytes(self) -> int:
        return sum(part.block_row_bytes for part in self._parts)

    def pixels_of(
        self, part: Reader, window: Window, shape: tuple[int, int]
    ) -> tuple[Indices, Indices]:
        """A part's rows and columns under those of a window."""
        rows, columns = window
        return (
            (2 * nearest(*rows, shape[0]) + 1) * part.height // (2 * self.height),
            (2 * nearest(*columns, shape[1]) + 1) * part.width // (2 * self.width),
        )

    def require_same_ground(self, names: dict[Reader, str]) -> None:
        grid = self.georeference
        corners = np.array([[0, 1, 0, 1], [0, 0, 1, 1]])
        for part, name in names.items():
            place = part.georeference
            size = np.array([[part.width], [part.height]])
            if place.is_placed and grid.is_placed:
                ours = grid.coordinates(*corners * [[self.width], [self.height]])
                off = np.abs(place.pixels(*ours) - corners * size).max()
                fits = place.crs == grid.crs and off <= _GROUND_SLACK
            else:
                fits = abs(part.width * self.height / self.width - part.height) <= 1
            if not fits:
                raise ImageError(
                    f"it doesn't cover the same ground as {names[self._grid]}, so they are not "
                    "bands of one scene. Check the files, or bring them onto one grid with "
                    "gdalwarp.",
                    name,
                )

    def _learn_from(self, stems: Sequence[str]) -> None:
        """The files' names give the date and the bands' names, unless the files have those."""
        if len(stems) != self.count:
            return
        if self.date is None and len(dates := set(map(date_in, stems))) == 1:
            self.date = dates.pop()
        bands = self.bands or [Band()] * self.count
        are_alike = len({band.name for band in bands}) == 1  # as "reflectance" is no band's name
        self.bands = [
            replace(band, name=name or band.name)
            if are_alike or band.name in (None, *stems)
            else band
            for band, name in zip(bands, band_names(stems), strict=True)
        ]


def finest(parts: Sequence[Reader]) -> Reader:
    return max(parts, key=lambda part: part.height * part.width)


def _no_stack(remedy: str = "Give the files in it.") -> ImageError:
    return ImageError(
        "it is a folder, and not of one product, or of one scene with a file for each band. "
        + remedy
    )
