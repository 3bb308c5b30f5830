"""The record that every writer takes."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ...imagery.geo.georeference import Georeference
from ...imagery.readers.base import Mask
from ..scene_map import SceneMap
from ..tiles.grid import Grid

# Given the most pixels that a side may have, an RGB picture that spans the grid's window, and
# where it has data.
Backdrop = Callable[[int], tuple[NDArray[np.uint8], Mask]]


@dataclass(frozen=True)
class PlacedMap:
    """A map, and where its cells lie. It needs no raster behind it."""

    result: SceneMap
    grid: Grid  # the cells, in pixels
    place: Georeference  # of those pixels
    backdrop: Backdrop | None = None  # which only a PNG asks for
