"""A digital elevation model, read in blocks as the flight comes to them. It needs rasterio."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
from numpy.typing import ArrayLike, NDArray
from rasterio.warp import Resampling, reproject

from ...errors import ImageError, RsedgeError
from ...imagery.failures import image_errors
from ...imagery.geo.georeference import Georeference
from ...imagery.geo.positions import Position
from ...imagery.readers.gdal_access import open_dataset
from ...storage.files import is_file
from ..camera import Points
from ..placement import Terrain, frame_near
from ..pose import LocalFrame

_BLOCK = 256  # steps
_STEPS = 2.0, 15.0  # the finest and the coarsest, in metres
_BLOCKS_ACROSS = 2**20  # more than go round the Earth
_MOST_BLOCKS = 512  # of 264 kB
_ON_EARTH = -500, 9000  # metres; beyond them is a fill value that the file doesn't declare
_METRES = ("m", "meter", "meters", "metre", "metres")
_FEET = ("ft", "foot", "feet", "us survey foot", "us-ft", "ftus", "foot_us")
_FOOT = 0.3048


class Dem:
    """Every problem with the file is an RsedgeError, since it is no one picture's."""

    def __init__(self, path: Path) -> None:
        self.path = path
        with self._opened() as dataset:
            place = Georeference.of(dataset, path)
            if not place.on_earth or place.control_points:
                raise ImageError("it is not a grid in a coordinate system. Use gdalwarp on it.")
            if dataset.count > 2:
                raise ImageError(f"it has {dataset.count} bands. Give a raster of elevations.")
            self._crs = place.crs
            unit = _metres_per_unit(dataset.units[0], place.crs)
            self._scale = dataset.scales[0] * unit
            self._offset = dataset.offsets[0] * unit
            pixel = place.pixel_sizes(dataset.width / 2, dataset.height / 2).min()
            self._step = float(np.clip(np.nan_to_num(pixel / 2), *_STEPS))
        self._block = lru_cache(_MOST_BLOCKS)(self._read_block)

    def terrain(self, frame: LocalFrame) -> Terrain:
        return partial(self._sample, frame.origin)

    def around(self, position: Position, offsets: ArrayLike) -> Points:
        """The elevations at so many metres east and north of it."""
        frame = frame_near(position)
        return self._sample(frame.origin, frame.offset(position) + np.asarray(offsets))

    def at(self, position: Position) -> float | None:
        elevation = float(self.around(position, [(0, 0)])[0])
        return None if math.isnan(elevation) else elevation

    def _sample(self, origin: Position, points: Points) -> Points:
        """Bilinear."""
        steps = points.reshape(-1, 2) / self._step * (1, -1)
        elevations = np.full(len(steps), np.nan)
        blocks = np.floor(steps / _BLOCK)
        known = np.flatnonzero(np.isfinite(blocks).all(axis=1))
        keys = blocks[known] @ (1, _BLOCKS_ACROSS)
        order = np.argsort(keys, kind="stable")
        groups = np.split(known[order], np.flatnonzero(np.diff(keys[order])) + 1)
        for inside in filter(len, groups):
            column, row = blocks[inside[0]].astype(int).tolist()
            within = steps[inside] - np.array([column, row]) * _BLOCK
            x, y = np.minimum(within.astype(np.intp), _BLOCK - 1).T
            across, down = within.T - (x, y)
            block = self._block(origin, column, row)
            upper = block[y, x] * (1 - across) + block[y, x + 1] * across
            lower = block[y + 1, x] * (1 - across) + block[y + 1, x + 1] * across
            elevations[inside] = upper * (1 - down) + lower * down
        return elevations.reshape(points.shape[:-1])

    def _read_block(self, origin: Position, column: int, row: int) -> NDArray[np.float32]:
        """The azimuthal equidistant projection is within a centimetre of a `LocalFrame`."""
        local = f"+proj=aeqd +lon_0={origin.longitude} +lat_0={origin.latitude} +datum=WGS84"
        left = (column * _BLOCK - 0.5) * self._step
        top = -(row * _BLOCK - 0.5) * self._step
        values = np.full((_BLOCK + 1, _BLOCK + 1), np.nan, np.float32)
        with self._opened() as dataset:
            reproject(
                rasterio.band(dataset, 1),
                values,
                src_crs=self._crs,
                dst_crs=local,
                dst_transform=rasterio.Affine(self._step, 0, left, 0, -self._step, top),
                dst_nodata=np.nan,
                resampling=Resampling.bilinear,
            )
            values = values * np.float32(self._scale) + np.float32(self._offset)
            if (strange := values[(values < _ON_EARTH[0]) | (values > _ON_EARTH[1])]).size:
                raise ImageError(
                    f"it has an elevation of {strange[np.abs(strange).argmax()]:.6g} m. If that "
                    "stands for no data, declare it in the file, as with `rio edit-info`."
                )
        return values

    @contextmanager
    def _opened(self) -> Iterator[Any]:
        try:
            if not (self.path.exists() or is_file(self.path)):
                raise ImageError("no such file. Check the path.")
            with image_errors(self.path), open_dataset(self.path, windows=True) as dataset:
                yield dataset
        except ImageError as error:
            raise RsedgeError(f"The `dem` {self.path} can't be used: {error.reason}") from error


def _metres_per_unit(stated: str | None, crs: Any) -> float:
    """GDAL gives a vertical coordinate system's unit as the band's."""
    unit = (stated or "").strip().lower()
    if unit in _FEET:
        return _FOOT
    is_metric = crs.is_geographic or crs.linear_units_factor[1] == 1
    if unit in _METRES or (not unit and is_metric):
        return 1.0
    raise ImageError(
        "it doesn't say whether its elevations are in metres or feet. State that with "
        "`rio edit-info --bidx 1 --units m` or `--units ft`."
    )
