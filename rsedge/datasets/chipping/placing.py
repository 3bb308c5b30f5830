"""Which windows of a raster become chips, and of which class."""

from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import shapely
from numpy.typing import NDArray

from rsedge.datasets.chipping.geometry import subdivided
from rsedge.datasets.chipping.labels import Labels

OFF = "off the raster"
NO_DATA = "no data"
LITTLE_COVER = "too little cover"
TWO_CLASSES = "two classes"
_SLIVER = 0.01  # of a chip: less of another class is a slip of the pen
_TRIES = 20  # for each background chip


@dataclass(frozen=True)
class Chip:
    row: int
    column: int
    label: str
    sources: tuple[str, ...] = ()  # the keys of the features that it lies on, the main one first


@dataclass(frozen=True)
class Layout:
    raster: tuple[int, int]  # each as height and width
    tile: tuple[int, int]
    stride: tuple[int, int]
    min_cover: float

    def box(self, row: Any, column: Any) -> Any:
        return shapely.box(column, row, column + self.tile[1], row + self.tile[0])

    def starts(self, axis: int, step: int) -> range:
        return range(0, self.raster[axis] - self.tile[axis] + 1, step)

    def around(self, point: Any) -> tuple[int, int]:
        """The chip in whose middle it lies."""
        row, column = (
            round(x - side / 2) for x, side in zip((point.y, point.x), self.tile, strict=True)
        )
        return row, column

    def tiles_in(self, area: float) -> int:
        """About how many of the grid's tiles lie on that many pixels."""
        rows, columns = (self.starts(axis, self.stride[axis]) for axis in (0, 1))
        return min(round(area / (self.stride[0] * self.stride[1])), len(rows) * len(columns))

    def holds(self, row: int, column: int) -> bool:
        places = zip((row, column), self.tile, self.raster, strict=True)
        return all(0 <= start <= length - side for start, side, length in places)


class Placer:
    """`save` stores a chip, or says False if it has too little data. The rest go to `left_out`."""

    def __init__(
        self, labels: Labels, layout: Layout, save: Callable[[Chip], bool], left_out: Counter[str]
    ) -> None:
        self._labels = labels
        self._layout = layout
        self._save = save
        self._left_out = left_out
        self._pieces, self._owners = subdivided(labels.shapes, min(layout.tile))
        self._tree = shapely.STRtree(self._pieces)
        self._are_points = labels.are_points
        self._saved = set[tuple[int, int]]()
        self.used = set[str]()  # the keys of features

    def labelled(self) -> int:
        """Polygons on the grid; then a chip around each point, and each polygon that it missed."""
        labels = self._labels
        layout = self._layout
        for row, column in self._grid():
            self._try(row, column)
        for index in np.flatnonzero(labels.classes != ""):
            if self._are_points[index]:
                self._try(*layout.around(labels.shapes[index]), point=int(index))
            elif labels.keys[index] not in self.used:
                circle = shapely.maximum_inscribed_circle(labels.shapes[index], 0.25)
                self._try(*layout.around(shapely.get_point(circle, 0)))
        return len(self._saved)

    def background(self, name: str, most: int) -> None:
        """Tiles that touch no label and no chip, chosen evenly if there are over `most`."""
        layout = self._layout
        count = 0
        rows, columns = (layout.starts(axis, layout.tile[axis]) for axis in (0, 1))
        cells = len(rows) * len(columns)
        taken = np.array(list(self._saved)).reshape(-1, 2).T
        chips = shapely.STRtree(layout.box(*taken))
        for cell in np.random.default_rng(0).choice(cells, min(cells, _TRIES * most), False):
            row = rows[cell // len(columns)]
            column = columns[cell % len(columns)]
            inner = layout.box(row, column).buffer(-0.01)
            if count == most:
                return
            if any(len(tree.query(inner, "intersects")) for tree in (self._tree, chips)):
                continue
            is_saved = self._save(Chip(row, column, name))
            count += is_saved
            self._left_out[NO_DATA] += not is_saved

    def _grid(self) -> Iterator[tuple[int, int]]:
        """The tiles that reach a labelled polygon, a row at a time."""
        layout = self._layout
        is_wanted = ~self._are_points & (self._labels.classes != "")
        polygons = shapely.STRtree(self._pieces[is_wanted[self._owners]])
        all_columns = np.array(layout.starts(1, layout.stride[1]))
        for row in layout.starts(0, layout.stride[0]):
            near = polygons.query(shapely.box(0, row, layout.raster[1], row + layout.tile[0]))
            if not len(near):
                continue
            left, _, right, _ = shapely.total_bounds(polygons.geometries[near])
            columns = all_columns[(left - layout.tile[1] <= all_columns) & (all_columns <= right)]
            touched = polygons.query(layout.box(row, columns), "intersects")[0]
            yield from ((row, column) for column in columns[np.unique(touched)].tolist())

    def _try(self, row: int, column: int, point: int | None = None) -> None:
        found = self._chip_at(row, column, point) if self._layout.holds(row, column) else OFF
        if isinstance(found, Chip) and ((row, column) in self._saved or self._save(found)):
            self._saved.add((row, column))
            self.used.update(found.sources)
        elif found is not None:
            self._left_out[NO_DATA if isinstance(found, Chip) else found] += 1

    def _pieces_in(self, box: Any) -> NDArray[np.intp]:
        """Those with a class. Cuts follow the tiles' edges, so most near pieces only border it."""
        found = self._tree.query(box, "intersects")
        owners = self._owners[found]
        bounds = shapely.bounds(self._pieces[found])
        reaches_in = (bounds[:, :2] < box.bounds[2:]) & (bounds[:, 2:] > box.bounds[:2])
        is_inside = reaches_in.all(axis=1) | self._are_points[owners]
        return np.asarray(found[is_inside & (self._labels.classes[owners] != "")])

    def _chip_at(self, row: int, column: int, point: int | None) -> Chip | str | None:
        """The chip, or why there is none; or None for a tile that only borders on a polygon."""
        labels = self._labels
        box = self._layout.box(row, column)
        found = self._pieces_in(box)
        pieces = shapely.intersection(self._pieces[found], box)
        near = self._owners[found]
        classes = labels.classes[near]
        covers = {x: shapely.union_all(pieces[classes == x]).area / box.area for x in set(classes)}
        if point is None and not any(covers.values()):
            return None
        name = (
            max(sorted(covers), key=covers.__getitem__) if point is None else labels.classes[point]
        )
        others = {x for x, cover in covers.items() if cover > _SLIVER}
        if (others | set(classes[self._are_points[near]])) - {name}:
            return TWO_CLASSES
        if point is None and covers[name] < self._layout.min_cover - 1e-6:
            return LITTLE_COVER
        shares = np.where(self._are_points[near], near == point, shapely.area(pieces) / box.area)
        is_own = (classes == name) & (shares > 0)
        owners, index = np.unique(near[is_own], return_inverse=True)
        totals = np.bincount(index, shares[is_own]).round(9)
        keys = labels.keys[owners[np.argsort(-totals, kind="stable")]]
        return Chip(row, column, name, tuple(dict.fromkeys(keys)))
