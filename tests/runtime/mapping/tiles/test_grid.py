import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from rsedge_runtime.mapping.tiles.grid import Axis, Grid, TileRow, blend


@st.composite
def axes(draw):
    length = draw(st.integers(1, 40))
    tile = draw(st.integers(1, length))
    return Axis(length, tile, draw(st.integers(1, tile)))


@settings(derandomize=True, deadline=None)
@given(axes(), axes())
def test_each_cell_gets_the_votes_of_the_tiles_over_it_by_their_overlap(rows, columns):
    for axis in (rows, columns):
        starts = [axis.start(tile) for tile in range(axis.tiles)]
        assert {p for s in starts for p in range(s, s + axis.tile)} == set(range(axis.length))
        assert len(set(starts)) == len(starts)

    def overlap(axis):
        cells, tiles = np.ogrid[: axis.cells, : axis.tiles]
        ends = np.minimum((cells + 1) * axis.stride, tiles * axis.stride + axis.tile)
        return np.maximum(ends - np.maximum(cells, tiles) * axis.stride, 0) / axis.stride

    votes = np.random.default_rng(0).random((rows.tiles, columns.tiles, 2), np.float32) + 1
    sizes = np.outer(np.diff(rows.edges), np.diff(columns.edges))
    tile_rows = (TileRow(row, sizes[rows.cells_of(range(i, i + 1))]) for i, row in enumerate(votes))
    sums, pixels = map(np.stack, zip(*blend(Grid(rows, columns), tile_rows), strict=True))
    assert np.allclose(
        sums,
        np.einsum("ar,rck,bc->abk", overlap(rows), votes, overlap(columns), optimize=True),
        rtol=1e-4,
    )
    assert sums.min() > 0
    assert pixels.sum() == rows.length * columns.length
