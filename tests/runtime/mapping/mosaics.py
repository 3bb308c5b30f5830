"""Rasters made of known scenes."""

import numpy as np
from rasterio import Affine

from tests.standins import PREPROCESSING

UTM = {"crs": "EPSG:32633", "transform": Affine(10, 0, 500_000, 0, -10, 4_000_000)}


def mosaic(images, rows=3, columns=4):
    """Its pixels, and its 32 px tiles row by row. Neighbours are of different classes."""
    tiles = [PREPROCESSING.prepare(images[9 * n % len(images)]) for n in range(rows * columns)]
    return np.vstack(
        [np.hstack(tiles[r * columns : (r + 1) * columns]) for r in range(rows)]
    ), tiles
