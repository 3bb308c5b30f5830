"""From rasters and their labels to class folders, one raster at a time."""

from collections import Counter
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import shapely
from numpy.typing import NDArray

from rsedge.datasets.chip_options import ChipOptions
from rsedge.datasets.chipping.labels import Labels
from rsedge.datasets.chipping.naming import chip_name
from rsedge.datasets.chipping.placing import Chip, Layout, Placer
from rsedge.datasets.chipping.projecting import Projector
from rsedge.datasets.chipping.writing import chip_content, open_all_bands
from rsedge_runtime import ImageError, RsedgeError
from rsedge_runtime.errors import join_names
from rsedge_runtime.imagery.matching.tile_size import tile_in_pixels
from rsedge_runtime.imagery.open import open_image
from rsedge_runtime.imagery.preprocessing import names_clouds
from rsedge_runtime.imagery.readers.base import Need, Reader, Window
from rsedge_runtime.options import ValueOptions
from rsedge_runtime.progress import bar, log
from rsedge_runtime.storage.locations import Location

MOST_CHIPS = 1_000_000
_THEIRS = "moved or edited"
_TILES = (4, 8, 16, 32, 64, 128, 224)
_MOST_TILE = 4096
_LEAST_VALID = 0.5
_MOST_CROWDED = 0.1
_BACKGROUND_FACTOR = 3
_LEAST_BACKGROUND = 1000


@dataclass(frozen=True)
class _Job:
    name: str
    raster: Location
    labels: Labels  # in its pixels
    layout: Layout


class Cutter:
    """`theirs` are the file names of chips that the user has moved or edited. Those stand."""

    def __init__(
        self, options: ChipOptions, values: ValueOptions, folder: Path, theirs: Collection[str]
    ) -> None:
        self._options = options
        self._values = values
        self._folder = folder
        self._theirs = theirs
        self._tile = options.tile
        self._count = 0
        self.written = Counter[str]()
        self.left_out = Counter[str]()
        self.reached = set[str]()  # the keys of the features that lie on a raster
        self.used = set[str]()  # and of those that gave a chip

    def cut(self, rasters: Mapping[str, Location], projector: Projector) -> None:
        """Every raster is looked at before a chip is written, so a refusal comes at once."""
        jobs = []
        bare = []
        expected = 0
        for name, raster in rasters.items():
            with open_image(raster, need=Need.WINDOWS) as view:
                reader = view.reader
                labels = projector.in_pixels(reader)
                on_it = shapely.intersection(
                    labels.shapes, shapely.box(0, 0, reader.width, reader.height)
                )
                is_inside = ~shapely.is_empty(on_it) & (labels.classes != "")
                if not is_inside.any():
                    bare.append(raster)
                    continue
                layout = self._layout(reader, labels, _window_of(on_it[is_inside]))
            self.reached.update(labels.keys[is_inside])
            expected += layout.tiles_in(shapely.area(on_it[is_inside]).sum())
            expected += int((is_inside & labels.are_points).sum())
            _check_count(expected)
            jobs.append(_Job(name, raster, labels, layout))
        if jobs and bare:
            log.warning("No label lies on %s, so no chip comes from there.", join_names(bare))
        classes = {name for job in jobs for name in job.labels.classes}
        if self._values.keep_clouds is None and names_clouds(classes):
            self._values = replace(self._values, keep_clouds=True)
        for job in jobs:
            self._cut(job)

    def _cut(self, job: _Job) -> None:
        height, width = job.layout.tile
        least = max(self._options.min_cover, _LEAST_VALID)
        with (
            open_all_bands(job.raster, self._values) as view,
            bar(job.name, None, "chip") as progress,
        ):
            view.survey(view.window)

            def save(chip: Chip) -> bool:
                file = chip_name(job.name, chip.row, chip.column, job.layout.tile, chip.sources)
                if file in self._theirs:
                    self.left_out[_THEIRS] += 1
                    return True
                window = (chip.row, chip.row + height), (chip.column, chip.column + width)
                if (content := chip_content(view, window, least)) is None:
                    return False
                self._write(chip.label, file, content)
                progress.update()
                return True

            placer = Placer(job.labels, job.layout, save, self.left_out)
            count = placer.labelled()
            if background := self._options.background:
                placer.background(background, max(_BACKGROUND_FACTOR * count, _LEAST_BACKGROUND))
        self.used |= placer.used

    def _write(self, label: str, file: str, content: bytes) -> None:
        self._count += 1
        _check_count(self._count)
        (self._folder / label).mkdir(exist_ok=True)
        (self._folder / label / file).write_bytes(content)
        self.written[label] += 1

    def _layout(self, raster: Reader, labels: Labels, labelled: Window) -> Layout:
        options = self._options
        size = raster.height, raster.width
        if options.tile_meters is not None:
            tile = tile_in_pixels(raster, options.tile_meters, labelled)
        else:
            self._tile = self._tile or _fitting_tile(labels, min(size))
            tile = self._tile, self._tile
        if tile[0] > size[0] or tile[1] > size[1] or max(tile) > _MOST_TILE:
            raise ImageError(
                f"it has {size[1]} x {size[0]} px, and a chip would have {tile[1]} x {tile[0]}. "
                f"Give a `tile` that fits, of {_MOST_TILE} px at most."
            )
        stride = (options.stride, options.stride) if options.stride else tile
        return Layout(size, tile, stride, options.min_cover)


def _window_of(shapes: NDArray[Any]) -> Window:
    left, top, right, bottom = map(int, shapely.total_bounds(shapes))
    return (top, max(bottom, top + 1)), (left, max(right, left + 1))


def _check_count(chips: int) -> None:
    if chips > MOST_CHIPS:
        raise RsedgeError(
            f"The labels would give more than the limit of {MOST_CHIPS:,} chips. "
            "Give a larger `tile` or `stride`, or fewer rasters."
        )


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
    is_used = labels.are_points & (labels.classes != "")
    gaps: list[float] = []
    for name in set(labels.classes[is_used]):
        own = labels.shapes[is_used & (labels.classes == name)]
        others = labels.shapes[is_used & (labels.classes != name)]
        near, far = shapely.STRtree(others).query_nearest(own, all_matches=False)
        steps = shapely.get_coordinates(own[near]) - shapely.get_coordinates(others[far])
        gaps += np.abs(steps).max(axis=1).tolist()
    return gaps or [np.inf]
