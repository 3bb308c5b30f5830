"""A scene with a file for each band. Coarser bands are repeated onto the grid of the finest."""

import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ...errors import ImageError
from ...extras import require
from ...storage.archives import ARCHIVE_SUFFIXES
from ...storage.files import is_container, is_file
from ..failures import image_errors
from ..finding import band_files
from ..sources import Stack
from ..spec import Band
from .base import Block, Need, OpenRequest, Reader, Window, nearest

if TYPE_CHECKING:
    from ..geo.georeference import Georeference

_MOST_FILES = 500
_GROUND_SLACK = 0.75  # of a coarse pixel; Landsat's panchromatic band is half of its own off


class StackReader(Reader):
    def __init__(self, parts: Sequence[Reader], is_ordered: bool) -> None:
        self._finest = max(parts, key=lambda part: part.height * part.width)
        self._bands = [(part, band) for part in parts for band in part.data_bands]
        self.height = self._finest.height
        self.width = self._finest.width
        self.count = len(self._bands)
        self.is_ordered = is_ordered
        self.dtype = np.result_type(*{part.dtype for part in parts})
        self.nodata = parts[0].nodata if len({str(part.nodata) for part in parts}) == 1 else None
        if coloured := next((part for part in parts if part.colours), None):
            self.colours = tuple(
                self._bands.index((coloured, x)) + 1 for x in coloured.colours or ()
            )
        if any(part.bands for part in parts):
            self.bands = [part.bands[x - 1] if part.bands else Band() for part, x in self._bands]

    @classmethod
    def open(cls, request: OpenRequest) -> Reader | None:
        source = request.source
        is_listed = isinstance(source, Stack)
        if not is_listed and not _is_folder(source):
            return None
        files = source.files if is_listed else band_files(Path(source))
        if not 1 < len(files) <= _MOST_FILES:
            if is_listed:
                raise ImageError(f"over {_MOST_FILES} bands. Give fewer.")
            raise _no_stack()
        what = "A scene with a file for each band" if is_listed else "A folder, as one scene,"
        require(what, "geo", also=("pyproj",))
        parts = []
        for file in files:
            with image_errors(file):
                parts.append(request.open_part(file, Need.WINDOWS, request.resources))
            if not is_listed and len(parts[-1].data_bands) > 1:
                raise _no_stack()
        stack = cls(parts, is_listed)
        stack._require_same_ground(parts, list(map(str, files)))
        return stack

    def read(self, bands: Sequence[int], window: Window, shape: tuple[int, int]) -> Block:
        values = np.empty((*shape, len(bands)), self.dtype)
        gaps = np.zeros((len(bands), *shape), bool)
        for index, number in enumerate(bands):
            part, band = self._bands[number - 1]
            read = self._reading(part, window, shape)
            values[:, :, index], missing = read(band)
            gaps[index] = missing | (read(part.alpha)[0] == 0 if part.alpha else False)
        return values, gaps.transpose(1, 2, 0) if gaps.any() else None

    @property
    def georeference(self) -> "Georeference":
        return self._finest.georeference

    def _reading(
        self, part: Reader, window: Window, shape: tuple[int, int]
    ) -> Callable[[int], Any]:
        """The function that gives a band of one file, and its gaps, on the finest grid."""
        sides = zip(
            window, shape, (part.height, part.width), (self.height, self.width), strict=True
        )
        own = [
            (2 * nearest(*ends, n) + 1) * coarse // (2 * fine) for ends, n, coarse, fine in sides
        ]
        rows, columns = ((int(each[0]), int(each[-1]) + 1) for each in own)
        height, width = (min(b - a, n) for (a, b), n in zip((rows, columns), shape, strict=True))
        ys = (own[0] - rows[0]) * height // (rows[1] - rows[0])
        xs = (own[1] - columns[0]) * width // (columns[1] - columns[0])

        def spread(plane: Any) -> Any:
            return plane[:, :, 0] if (height, width) == shape else plane[:, :, 0][ys][:, xs]

        def read(band: int) -> Any:
            values, gaps = part.read([band], (rows, columns), (height, width))
            return spread(values), False if gaps is None else spread(gaps)

        return read

    def _require_same_ground(self, parts: Sequence[Reader], names: Sequence[str]) -> None:
        finest = self._finest.georeference
        first = names[parts.index(self._finest)]
        corners = np.array([[0, 1, 0, 1], [0, 0, 1, 1]])
        for part, name in zip(parts, names, strict=True):
            place = part.georeference
            size = np.array([[part.width], [part.height]])
            if place.is_placed and finest.is_placed:
                ours = finest.coordinates(*corners * [[self.width], [self.height]])
                off = np.abs(place.pixels(*ours) - corners * size).max()
                fits = place.crs == finest.crs and off <= _GROUND_SLACK
            else:
                fits = abs(part.width * self.height / self.width - part.height) <= 1
            if not fits:
                raise ImageError(
                    f"it doesn't cover the same ground as {first}, so they are not bands of one "
                    "scene. Check the files, or bring them onto one grid with gdalwarp.",
                    name,
                )


def _is_folder(source: object) -> bool:
    if not isinstance(source, (str, os.PathLike)):
        return False
    if os.path.isfile(source):  # noqa: PTH113  # it is asked of every image
        return os.fspath(source).lower().endswith(ARCHIVE_SUFFIXES)
    return not is_file(Path(source)) and is_container(Path(source))


def _no_stack() -> ImageError:
    return ImageError(
        "it is a folder, and not of one scene with a file for each band. Give the files in it."
    )
