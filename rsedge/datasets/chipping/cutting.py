"""From rasters and their labels to class folders, one raster at a time."""

import hashlib
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import shapely

from rsedge.datasets.chipping.labels import Labels
from rsedge.datasets.chipping.naming import chip_name, raster_name
from rsedge.datasets.chipping.placing import Chip, Layout, Placer
from rsedge.datasets.chipping.writing import all_bands, write_chip
from rsedge_runtime import ImageError
from rsedge_runtime.imagery.doubts import Doubts
from rsedge_runtime.imagery.images import open_raster
from rsedge_runtime.imagery.readers.base import Reader
from rsedge_runtime.imagery.sources import Location
from rsedge_runtime.imagery.view import View
from rsedge_runtime.mapping.options import MapOptions
from rsedge_runtime.mapping.tiling import tile_in_pixels
from rsedge_runtime.progress import bar, log

_TILES = (4, 8, 16, 32, 64, 128, 224)
_MOST_TILE, _LEAST_VALID, _MOST_CROWDED = 4096, 0.5, 0.1
_BACKGROUND_FACTOR, _LEAST_BACKGROUND = 3, 1000


@dataclass(frozen=True)
class Choices:
    tiling: MapOptions
    min_cover: float
    background: str | None


class Cutter:
    def __init__(self, labels: Labels, choices: Choices, folder: Path) -> None:
        self._labels, self._choices, self._folder = labels, choices, folder
        self._names, self._doubts = set[str](), Doubts()
        self.tile = choices.tiling.tile
        self.written, self.left_out = Counter[str](), Counter[str]()
        self.reached, self.used = set[str](), set[str]()  # the keys of features

    def cut(self, raster: Location) -> None:
        with open_raster(raster) as reader:
            labels, options = self._labels.in_pixels(reader), self._choices.tiling
            inside = shapely.intersects(
                labels.shapes, shapely.box(0, 0, reader.width, reader.height)
            )
            if not (inside := inside & (labels.classes != "")).any():
                log.warning("No label lies on %s.", raster)
                return
            self.reached.update(labels.keys[inside])
            how = all_bands(reader, options.nodata, bool(options.scaled))
            view = View(reader, how, self._doubts, raster)
            view.survey(view.window)
            layout, name = self._layout(reader, labels), self._name(raster)
            least = max(self._choices.min_cover, _LEAST_VALID)

            def save(chip: Chip) -> bool:
                file = chip_name(name, chip.row, chip.column, layout.tile, chip.sources)
                rows, columns = (
                    (chip.row, chip.row + layout.tile[0]),
                    (chip.column, chip.column + layout.tile[1]),
                )
                if saved := write_chip(
                    self._folder / chip.label / file, view, how, (rows, columns), least
                ):
                    self.written[chip.label] += 1
                    progress.update()
                return saved

            with bar(name, None, "chip") as progress:
                count = (placer := Placer(labels, layout, save, self.left_out)).labelled()
                if background := self._choices.background:
                    placer.background(
                        background, max(_BACKGROUND_FACTOR * count, _LEAST_BACKGROUND)
                    )
            self.used |= placer.used

    def _layout(self, raster: Reader, labels: Labels) -> Layout:
        options, size = self._choices.tiling, (raster.height, raster.width)
        if options.tile_meters is not None:
            tile = tile_in_pixels(raster, options.tile_meters, warn=True)
        else:
            self.tile = self.tile or _fitting_tile(labels, min(size))
            tile = self.tile, self.tile
        if tile[0] > size[0] or tile[1] > size[1] or max(tile) > _MOST_TILE:
            raise ImageError(
                f"it has {size[1]} x {size[0]} px, and a chip would have {tile[1]} x {tile[0]}. "
                f"Give a `tile` that fits, of {_MOST_TILE} px at most."
            )
        stride = (options.stride, options.stride) if options.stride else tile
        return Layout(size, tile, stride, self._choices.min_cover)

    def _name(self, raster: Location) -> str:
        """Rasters of one name in several folders keep their chips apart."""
        name = raster_name(raster)
        if name.casefold() in self._names:
            name += f"-{hashlib.sha256(ascii(raster).encode()).hexdigest()[:6]}"
        self._names.add(name.casefold())
        return name


def _fitting_tile(labels: Labels, side: int) -> int:
    """The largest of which most polygons hold several, or few points have another class in."""
    polygons = labels.shapes[~labels.are_points & (labels.classes != "")]
    if len(polygons):
        room = np.median(np.sqrt(shapely.area(polygons))) / 2 + 1e-3
    else:
        room = min(side / 16, 2 * np.quantile(_gaps(labels), _MOST_CROWDED, method="lower"))
    tile = max((each for each in _TILES if each <= min(room, side)), default=min(_TILES[0], side))
    log.info("Cutting chips of %d px, which suits the labels. For others, give a `tile`.", tile)
    return tile


def _gaps(labels: Labels) -> list[float]:
    """From each point to the nearest of another class, along the axis where that is farther."""
    is_used, gaps = labels.are_points & (labels.classes != ""), list[float]()
    for name in set(labels.classes[is_used]):
        own, others = (labels.shapes[is_used & ((labels.classes == name) == x)] for x in (1, 0))
        near, far = shapely.STRtree(others).query_nearest(own, all_matches=False)
        steps = shapely.get_coordinates(own[near]) - shapely.get_coordinates(others[far])
        gaps += np.abs(steps).max(axis=1).tolist()
    return gaps or [np.inf]
