"""Classifying rows of tiles while the next ones are read."""

from collections import deque
from collections.abc import Iterator
from itertools import pairwise
from typing import Any, cast

import numpy as np
from numpy.typing import NDArray

from ...classifier import Classifier
from ...errors import BackendError
from ...imagery.preprocessing import Preprocessing
from ...imagery.preprocessor import WINDOW_BYTES
from ...imagery.readers.base import Mask, Window
from ...imagery.sources import Tile
from ...imagery.transforms.strips import StripResizer
from ...imagery.view import MOST_CLOUD, View
from ..config import MapConfig
from .grid import Grid, TileRow
from .ground import earth_mask

_LARGE_TILE_BYTES = 3 * 512**2  # dozens of tiles wait for the network, so these shrink first

Tiles = Iterator[tuple[int, Tile, float]]  # each with its column and its share of data


def classify_rows(
    classifier: Classifier, view: View, grid: Grid, rows: range, config: MapConfig
) -> Iterator[TileRow]:
    """All the rows are one stream, so that the network never waits for a row to end."""
    options = config.options
    classes = len(config.classes(classifier.session.bundle.manifest))
    unfinished = deque[TileRow]()
    places = deque[tuple[TileRow, int, float]]()

    def tiles() -> Iterator[Tile]:
        for index in rows:
            reader = _RowReader(view, grid, index, classifier.preprocessing)
            votes = np.zeros((grid.columns.tiles, classes + 1), np.float32)
            row = TileRow(votes, reader.pixels)
            unfinished.append(row)
            for column, tile, share in reader.tiles():
                if share > 0 and share >= options.min_valid:
                    places.append((row, column, share))
                    yield tile

    for result in classifier.predict_many(cast(Any, tiles()), background=False):
        row, column, share = places.popleft()
        if options.unknown and result.unknown is None:
            raise BackendError(f"The {classifier.backend} backend gives no `unknown`. Use another.")
        if options.unknown and result.unknown:
            row.votes[column, -2] = share
        else:
            row.votes[column, : len(result.probabilities)] = share * result.probabilities
        row.votes[column, -1] = share
        while unfinished[0] is not row:
            yield unfinished.popleft()
    yield from unfinished


class _RowReader:
    """Reads one row of tiles, and counts in `pixels` what each of its cells has to map."""

    def __init__(self, view: View, grid: Grid, index: int, model: Preprocessing) -> None:
        self._view = view
        self._grid = grid
        self._model = model
        top = grid.rows.start(index)
        self._rows = top, top + grid.rows.tile
        self._voted_on = grid.rows.voted_on(index)
        cells = grid.rows.cells_of(range(index, index + 1))
        self._edges = grid.rows.edges[cells.start : cells.stop + 1]
        self.pixels = np.zeros((len(self._edges) - 1, grid.columns.cells), np.int64)

    def tiles(self) -> Tiles:
        rows = self._grid.rows
        columns = self._grid.columns
        size = self._view.bytes_per_pixel
        if rows.tile * columns.tile * size > _LARGE_TILE_BYTES:
            return map(self._shrunk, self._spans(1))
        at_once = max(WINDOW_BYTES // (rows.tile * columns.stride * size), 1)
        return (tile for span in self._spans(at_once) for tile in self._cut(span))

    def _spans(self, most: int) -> Iterator[range]:
        """Runs of neighbouring tiles that are to be read."""
        columns = self._grid.columns
        region = self._grid.region
        wanted: NDArray[np.intp] = np.arange(columns.tiles)
        if region is not None:
            wanted = wanted[region.touches((self._voted_on, columns.voted_on(wanted)))]
        for run in np.split(wanted, np.flatnonzero(np.diff(wanted) > 1) + 1):
            for first in run[::most].tolist():
                yield range(first, min(first + most, run[-1] + 1))

    def _window(self, span: range) -> Window:
        columns = self._grid.columns
        return self._rows, (columns.start(span[0]), columns.start(span[-1]) + columns.tile)

    def _cut(self, span: range) -> Tiles:
        columns = self._grid.columns
        window = self._window(span)
        whole = self._read(window, span)
        clouds = self._view.clouds(window)
        for column in span:
            start = columns.start(column) - window[1][0]
            part = np.s_[:, start : start + columns.tile]
            share = 1.0 if whole.valid is None else float(whole.valid[part].mean())
            valid = None if whole.valid is None or share == 1 else whole.valid[part]
            if clouds is not None:
                share = _unless_cloudy(share, float(clouds[part].mean()))
            yield column, Tile(whole.values[part], valid), share

    def _shrunk(self, span: range) -> tuple[int, Tile, float]:
        height = self._grid.rows.tile
        width = self._grid.columns.tile
        resizer = StripResizer(self._model, height, width)
        cloudy = 0
        for strip in self._view.strips(self._window(span), WINDOW_BYTES):
            resizer.add(self._read(strip, span))
            if (clouds := self._view.clouds(strip)) is not None:
                cloudy += int(clouds.sum())
        pixels = height * width
        share = _unless_cloudy(resizer.valid_pixels / pixels, cloudy / pixels)
        return span[0], resizer.result(), share

    def _read(self, window: Window, span: range) -> Tile:
        tile = self._view.read(window)
        if self._grid.reaches_space:
            earth = earth_mask(self._view.reader.georeference, window)
            tile = Tile(tile.values, _both(tile.valid, earth))
        region = self._grid.region
        mapped = _both(tile.valid, region.mask(window)) if region else tile.valid
        self._count(mapped, window, span)
        return tile

    def _count(self, mapped: Mask | None, window: Window, span: range) -> None:
        (top, bottom), (left, _) = window
        cells = self._grid.columns.cells_of(span)
        ys = self._edges.clip(top, bottom) - top
        xs = self._grid.columns.edges[cells.start : cells.stop + 1] - left
        if mapped is None:
            self.pixels[:, cells] += np.outer(np.diff(ys), np.diff(xs))
            return
        for row, (start, stop) in enumerate(pairwise(ys)):
            counts = mapped[start:stop, : xs[-1]].sum(axis=0, dtype=np.int32)
            self.pixels[row, cells] += np.add.reduceat(counts, xs[:-1], dtype=np.int64)


def _unless_cloudy(clear: float, cloudy: float) -> float:
    """A tile's share of data, or 0 if too much of its ground lies under cloud."""
    return 0.0 if cloudy > MOST_CLOUD * (clear + cloudy) else clear


def _both(mask: Mask | None, other: Mask) -> Mask:
    return other if mask is None else mask & other
