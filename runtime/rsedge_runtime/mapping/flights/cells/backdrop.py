"""A rough mosaic for a PNG to tint: each cell from the thumbnail that saw it best."""

import io
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from PIL import Image

from ....flight.camera import Points, homography
from ....imagery.readers.base import Mask
from ..captures import Capture
from .voting import Indices, Votes

_LONGEST = 1600  # pixels; thumbnails hold no more


def draw_backdrop(
    captures: Sequence[Capture], votes: Votes, quads: Points, pictures: Indices, longest: int
) -> tuple[NDArray[np.uint8], Mask]:
    """`quads` and `pictures` have an entry for each tile of the captures."""
    grid = votes.grid
    zoom = min(longest, _LONGEST) / max(votes.shape)
    height, width = (max(round(side * zoom), 1) for side in votes.shape)
    cells = np.ix_(grid.rows.cells_under(height), grid.columns.cells_under(width))
    owners = votes.best_tiles()[cells].ravel()
    order = np.flatnonzero(owners >= 0)
    order = order[np.argsort(owners[order], kind="stable")]
    corners = np.concatenate([each.cut.corners for each in captures])
    cell_size = np.divide(votes.shape[::-1], (width, height))
    mosaic = np.zeros((height * width, 3), np.uint8)
    opened = None
    for chosen in np.split(order, np.flatnonzero(np.diff(owners[order])) + 1):
        if not len(chosen):
            continue
        tile = owners[chosen[0]]
        capture = captures[pictures[tile]]
        if capture is not opened:
            opened = capture
            thumbnail = np.asarray(Image.open(io.BytesIO(capture.thumbnail)))
        camera = capture.shot.camera
        size = thumbnail.shape[1::-1]
        start = quads[tile, 0]
        matrix = homography(quads[tile] - start, corners[tile] * size / (2 * camera.centre))
        places = (np.c_[chosen % width, chosen // width] + 0.5) * cell_size + votes.corner - start
        seen = places @ matrix[:, :2].T + matrix[:, 2]
        pixels = seen[:, :2] / np.maximum(seen[:, 2:], 1e-9)
        x, y = pixels.clip(0, np.subtract(size, 1)).astype(np.intp).T  # a cell may overhang
        mosaic[chosen] = thumbnail[y, x]
    return mosaic.reshape(height, width, 3), (owners >= 0).reshape(height, width)
