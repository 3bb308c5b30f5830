"""From tiles that lie anywhere on the ground to a grid of cells.

A tile votes on each cell whose centre it covers. Favouring the cells near its own centre was less
accurate, since it leaves fewer views to even out the model's mistakes.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ....flight.camera import Points
from ...tiles.grid import Axis, Grid, TileRow

Indices = NDArray[np.intp]

_CELLS_AT_ONCE = 200_000


@dataclass(frozen=True)
class Votes:
    """One entry for each tile and each cell that it votes on, by cell and then by nearness."""

    corner: tuple[int, int]  # the column and row of the map's first cell
    shape: tuple[int, int]
    cells: Indices  # counted along the rows
    tiles: Indices
    weights: Points

    @classmethod
    def of(cls, quads: Points, weights: Points, voters: Indices) -> "Votes":
        """`quads` are the tiles' corners, as columns and rows of an endless grid."""
        quads = quads[voters]
        span = int(np.ptp(quads, axis=1).max()) + 2
        step = max(_CELLS_AT_ONCE // span**2, 1)
        parts = [_covered(quads[x : x + step], span, x) for x in range(0, len(quads), step)]
        places, chosen = (np.concatenate(each) for each in zip(*parts, strict=True))
        tiles = voters[chosen]
        left, top = places.min(axis=0).tolist()
        width, height = (np.ptp(places, axis=0) + 1).tolist()
        cells = (places[:, 1] - top) * width + places[:, 0] - left
        distances = np.linalg.norm(places + 0.5 - quads.mean(axis=1)[chosen], axis=1)
        order = np.lexsort((distances / weights[tiles], cells))
        tiles = tiles[order]
        return cls((left, top), (height, width), cells[order], tiles, weights[tiles])

    @property
    def grid(self) -> Grid:
        """Its pixels are the cells."""
        return Grid(Axis(self.shape[0], 1, 1), Axis(self.shape[1], 1, 1))

    def rows(self, probabilities: NDArray[np.float32]) -> Iterator[TileRow]:
        height, width = self.shape
        starts = np.searchsorted(self.cells, np.arange(height + 1) * width)
        for row in range(height):
            part = slice(starts[row], starts[row + 1])
            weights = self.weights[part, None]
            sums = np.zeros((width, probabilities.shape[1] + 1), np.float32)
            votes = np.hstack([probabilities[self.tiles[part]] * weights, weights])
            np.add.at(sums, self.cells[part] % width, votes.astype(np.float32))
            yield TileRow(sums, np.ones((1, width), np.int64))

    def views(self, pictures: Indices) -> NDArray[np.int32]:
        """How many pictures voted on each cell, given each tile's picture."""
        count = int(pictures.max()) + 1
        pairs = np.unique(self.cells * count + pictures[self.tiles])
        cells, counts = np.unique(pairs // count, return_counts=True)
        views = np.zeros(self.shape, np.int32)
        views.flat[cells] = counts
        return views

    def best_tiles(self) -> Indices:
        """For each cell, the tile that is nearest for its weight, or -1."""
        firsts = np.flatnonzero(np.diff(self.cells, prepend=-1))
        best = np.full(self.shape, -1, np.intp)
        best.flat[self.cells[firsts]] = self.tiles[firsts]
        return best


def _covered(quads: Points, span: int, first: int) -> tuple[Indices, Indices]:
    """A tile also votes on the cell of its own centre, in case it is smaller than a cell."""
    steps = np.stack(np.meshgrid(np.arange(span), np.arange(span)), axis=-1).reshape(-1, 2)
    places = np.floor(quads.min(axis=1)).astype(np.intp)[:, None] + steps
    sides = (np.roll(quads, -1, axis=1) - quads)[:, :, None]
    offsets = places[:, None] + 0.5 - quads[:, :, None]
    # Rows run south, so the inside is to the right of each side.
    insets = sides[..., 1] * offsets[..., 0] - sides[..., 0] * offsets[..., 1]
    is_own = (places == np.floor(quads.mean(axis=1, keepdims=True))).all(axis=-1)
    tiles, chosen = np.nonzero((insets >= 0).all(axis=1) | is_own)
    return places[tiles, chosen], tiles + first
