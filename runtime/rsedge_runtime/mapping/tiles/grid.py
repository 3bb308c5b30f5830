"""Tiles, which are classified, and cells, which are mapped."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from ...imagery.readers.base import Window, nearest

if TYPE_CHECKING:
    from .region import Region


@dataclass(frozen=True)
class Axis:
    """One direction of a raster, in pixels. A cell is a stride long, and a tile starts at each."""

    length: int
    tile: int  # at most the length
    stride: int  # at most the tile
    origin: int = 0  # where it starts, if only a part of the raster is mapped

    @property
    def tiles(self) -> int:
        return math.ceil((self.length - self.tile) / self.stride) + 1

    @property
    def cells(self) -> int:
        return math.ceil(self.length / self.stride)

    @cached_property
    def edges(self) -> NDArray[np.intp]:
        """Of the cells. The last one ends with the raster."""
        return self.origin + np.minimum(np.arange(self.cells + 1) * self.stride, self.length)

    @property
    def ends(self) -> tuple[int, int]:
        return self.origin, self.origin + self.length

    def cells_under(self, pixels: int) -> NDArray[np.intp]:
        """For each pixel of a picture that spans the axis with so many."""
        return nearest(0, self.length, pixels) // self.stride

    def around(self, start: int, stop: int) -> "Axis":
        """The part with the tiles that cover these pixels. They stay where they were."""
        first = min(start // self.stride + 1 - math.ceil(self.tile / self.stride), self.tiles - 1)
        end = self.start(min((stop - 1) // self.stride, self.tiles - 1)) + self.tile
        origin = max(min(first, (end - self.tile) // self.stride), 0) * self.stride
        return Axis(end - origin, self.tile, self.stride, origin)

    def start(self, tile: int) -> int:
        """The last tile moves back into the raster, so that it needs no padding."""
        return self.origin + min(tile * self.stride, self.length - self.tile)

    def cells_of(self, tiles: range) -> slice:
        """The cells whose pixels these tiles count. Each cell belongs to one tile."""
        return slice(tiles.start, self.cells if tiles.stop == self.tiles else tiles.stop)

    def voted_on(self, tile: Any) -> tuple[Any, Any]:
        """The first and last edge of the cells that a tile covers, or each of several tiles."""
        last = np.minimum(tile + math.ceil(self.tile / self.stride), self.cells)
        return self.edges[tile], self.edges[last]

    def reach(self) -> Iterator[tuple[int, float]]:
        """How many cells on from its own a tile covers, and which share of each."""
        for offset in range(math.ceil(self.tile / self.stride)):
            yield offset, min(self.tile / self.stride - offset, 1)


@dataclass(frozen=True)
class Grid:
    rows: Axis
    columns: Axis
    region: "Region | None" = None  # outside which nothing is mapped
    reaches_space: bool = False  # as a full disc does

    @property
    def window(self) -> Window:
        return self.rows.ends, self.columns.ends

    def cell(self, row: int, column: int) -> Window:
        top, bottom = self.rows.edges[row : row + 2].tolist()
        left, right = self.columns.edges[column : column + 2].tolist()
        return (top, bottom), (left, right)

    @property
    def tiles(self) -> int:
        return self.rows.tiles * self.columns.tiles

    def for_rows(self, rows: range) -> "Grid":
        """With no more of its region than these rows of tiles need."""
        if self.region is None:
            return self
        top = self.rows.start(rows[0])
        bottom = max(self.rows.start(rows[-1]) + self.rows.tile, self.rows.voted_on(rows[-1])[1])
        return replace(self, region=self.region.around(((top, int(bottom)), self.columns.ends)))


@dataclass(frozen=True)
class TileRow:
    """What one row of tiles gave."""

    # For each tile, its probabilities times the share of it that has data, and then that share.
    votes: NDArray[np.float32]
    pixels: NDArray[np.int64]  # with data, in each of the cells that belong to the row


def blend(
    grid: Grid, rows: Iterator[TileRow]
) -> Iterator[tuple[NDArray[np.float32], NDArray[np.int64]]]:
    """Row by row, the sum of the votes that cover each cell, and its pixels with data."""
    pending: dict[int, NDArray[np.float32]] = {}
    for index, row in enumerate(rows):
        across = np.zeros((grid.columns.cells, row.votes.shape[1]), np.float32)
        for offset, share in grid.columns.reach():
            covered = across[offset : offset + len(row.votes)]
            covered += share * row.votes[: len(covered)]
        for offset, share in grid.rows.reach():
            pending[index + offset] = pending.get(index + offset, 0) + share * across
        for offset, pixels in enumerate(row.pixels):
            yield pending.pop(index + offset), pixels
