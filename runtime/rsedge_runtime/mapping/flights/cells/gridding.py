"""From placed pictures to a map in their UTM zone."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import rasterio

from ....errors import RsedgeError
from ....flight.camera import Points
from ....imagery.geo.georeference import WGS84, Georeference, transformer
from ....imagery.geo.positions import Position
from ...scene_map import assemble
from ...writers import PlacedMap
from ..captures import Capture
from ..layout import Layout
from .backdrop import draw_backdrop
from .voting import Indices, Votes

_MOST_CELLS = 50_000_000
_UNCHECKED_WEIGHT = 0.25  # of the votes of a picture that only its tags have placed
_SIDES = 0.25, 3.0  # of a tile on the ground, as shares; beyond them it spans a cliff or a ridge


@dataclass(frozen=True)
class GridSizes:
    tile: float
    cell: float


def grid_map(
    captures: Sequence[Capture], layout: Layout, classes: tuple[str, ...], sizes: GridSizes
) -> PlacedMap | None:
    """None if no tile lies on known ground."""
    pictures = np.repeat(np.arange(len(captures)), [len(each.cut) for each in captures])
    ground = _tiles_on_ground(captures, layout, pictures, sizes.tile)
    kept = np.flatnonzero(np.isfinite(ground).all(axis=(1, 2)))
    if not len(kept):
        return None
    crs = utm_zone(layout.frame.origin)
    degrees = np.moveaxis(layout.frame.degrees(ground), -1, 0)
    quads = np.stack(transformer(WGS84, crs).transform(*degrees), axis=-1) * (1, -1) / sizes.cell
    _require_compact(quads[kept], [captures[index] for index in pictures[kept]], sizes.cell)
    trust = np.where(layout.alignment.is_matched, 1, _UNCHECKED_WEIGHT)[pictures]
    weights = trust * np.concatenate([each.cut.shares for each in captures])
    votes = Votes.of(quads, weights, kept)
    left, top = (sizes.cell * each for each in votes.corner)
    transform = rasterio.Affine(sizes.cell, 0, left, 0, -sizes.cell, -top)
    place = Georeference(rasterio.CRS.from_string(crs), transform)
    probabilities = np.concatenate([each.cut.probabilities for each in captures])
    result = assemble(classes, votes.grid, place, votes.rows(probabilities))
    backdrop = partial(draw_backdrop, captures, votes, quads, pictures)
    return PlacedMap(replace(result, views=votes.views(pictures)), votes.grid, place, backdrop)


def utm_zone(position: Position) -> str:
    """Or near a pole, its stereographic system."""
    zone = int((position.longitude + 180) // 6) % 60 + 1
    if not -80 <= position.latitude <= 84:
        zone = 61
    return f"EPSG:{(32600 if position.latitude >= 0 else 32700) + zone}"


def _tiles_on_ground(
    captures: Sequence[Capture], layout: Layout, pictures: Indices, tile: float
) -> Points:
    """Their corners east and north, with NaN for a tile that has no place."""
    rays = np.concatenate([each.shot.camera.rays(each.cut.corners) for each in captures])
    cameras = layout.alignment.placed[pictures]
    ground = layout.to_ground(cameras, rays, layout.is_used[pictures])[..., :2]
    sides = np.linalg.norm(ground - np.roll(ground, 1, axis=1), axis=2) / tile
    is_placed = ((sides > _SIDES[0]) & (sides < _SIDES[1])).all(axis=1)
    if layout.terrain is not None:
        is_placed &= np.isfinite(layout.terrain(ground.mean(axis=1)))
    return np.where(is_placed[:, None, None], ground, np.nan)


def _require_compact(quads: Points, captures: Sequence[Capture], cell: float) -> None:
    width, height = np.ptp(quads, axis=(0, 1))
    if width * height > _MOST_CELLS:
        offsets = np.linalg.norm(quads[:, 0] - np.median(quads[:, 0], axis=0), axis=1)
        farthest = captures[int(offsets.argmax())].path or "a picture in memory"
        raise RsedgeError(
            f"The pictures span {width * cell / 1000:.1f} x {height * cell / 1000:.1f} km, which "
            f"is over {_MOST_CELLS:,} cells. The farthest out is {farthest}. Map each site on its "
            "own, or raise `cell_meters`."
        )
