"""Where images, or windows of them, lie on the ground."""

from collections.abc import Sequence
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np
import shapely
from numpy.typing import NDArray

from rsedge_runtime.imagery.geo.georeference import transformer
from rsedge_runtime.imagery.open import open_image
from rsedge_runtime.imagery.readers.base import Need, Window
from rsedge_runtime.progress import track

_INSET = np.array([0.05, -0.05])  # of a pixel, so that neighbours don't overlap by a rounding error


def footprints(parts: Sequence[tuple[Path | None, Window | None]]) -> NDArray[Any]:
    """Polygons in the first one's coordinate system, and None for what has no place on Earth."""
    shapes = np.full(len(parts), None)
    system = None
    indices = track(range(len(parts)), "Placing", len(parts))
    for path, own in groupby(indices, lambda index: parts[index][0]):
        if path is None:
            continue
        with open_image(path, need=Need.WINDOWS) as view:
            reader = view.reader
            place = reader.georeference
            for index in own if place.on_earth else ():
                ys, xs = _INSET + (parts[index][1] or ((0, reader.height), (0, reader.width)))
                corners = place.coordinates(xs[[0, 1, 1, 0]], ys[[0, 0, 1, 1]])
                if (system := system or place.wkt) != place.wkt:
                    corners = np.array(transformer(place.wkt, system).transform(*corners))
                shapes[index] = shapely.Polygon(corners.T) if np.isfinite(corners).all() else None
    return shapes
