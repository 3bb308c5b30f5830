"""The labelled polygons and points of a vector file, and where they lie in a raster."""

import hashlib
import math
import unicodedata
from collections import Counter
from dataclasses import dataclass, replace
from difflib import get_close_matches
from pathlib import Path
from typing import Any

import numpy as np
import shapely
from numpy.typing import NDArray

from rsedge.datasets.chipping.naming import folder_name
from rsedge_runtime import ImageError, RsedgeError
from rsedge_runtime.datasets.scenes import canonical
from rsedge_runtime.errors import listing
from rsedge_runtime.imagery.georeference import transformer
from rsedge_runtime.imagery.readers.base import Reader
from rsedge_runtime.imagery.vectors import Layer, no_system, read_layers
from rsedge_runtime.progress import log

_SAMPLES, _PIECES, _MARGIN = 33, 64, 0.1


@dataclass(frozen=True)
class Labels:
    """Each array has an entry for each polygon or point. A feature of several parts has several."""

    shapes: NDArray[Any]
    classes: NDArray[Any]  # as folders' names; empty for a feature that has none
    keys: NDArray[Any]  # each feature's own, made of its geometry
    layer: Layer

    @property
    def are_points(self) -> NDArray[np.bool_]:
        return np.asarray(shapely.get_dimensions(self.shapes) == 0)

    def in_pixels(self, raster: Reader) -> "Labels":
        """Those near the raster."""
        if not (place := raster.georeference).on_earth:
            raise ImageError("it has no georeferencing, so no label can be placed on it. Add some.")
        system = str(self.layer.crs)
        grid = np.meshgrid(*(np.linspace(0, x, _SAMPLES) for x in (raster.width, raster.height)))
        seen = np.array(transformer(place.wkt, system).transform(*place.coordinates(*grid)))
        xs, ys = seen[:, np.isfinite(seen).all(axis=0)]
        if not len(xs):
            return self._only(np.zeros(0, np.intp), self.shapes[:0])
        if self.layer.is_geographic and np.ptp(xs % 360) < np.ptp(xs):
            xs = xs % 360
        # Far off, a projection makes no sense; and a long side is no straight line in it.
        size = max(np.ptp(xs), np.ptp(ys))
        near = shapely.box(xs.min(), ys.min(), xs.max(), ys.max()).buffer(_MARGIN * size)
        turns = (-360, 0, 360) if self.layer.is_geographic else (0,)
        moved = np.hstack([shapely.transform(self.shapes, np.array([x, 0]).__add__) for x in turns])
        parts, owners = _parts(
            shapely.segmentize(shapely.intersection(moved, near), size / _PIECES)
        )
        middle = place.coordinates(raster.width / 2, raster.height / 2)[0]

        def to_pixels(points: NDArray[Any]) -> NDArray[Any]:
            xs, ys = transformer(system, place.wkt).transform(*points.T)
            xs = middle + (xs - middle + 180) % 360 - 180 if place.crs.is_geographic else xs
            return np.nan_to_num(place.pixels(xs, ys).T, posinf=0, neginf=0).round(6)

        placed, pieces = _parts(shapely.make_valid(shapely.transform(parts, to_pixels)))
        origins = owners[pieces] % len(self.shapes)
        is_same = shapely.get_dimensions(placed) == shapely.get_dimensions(self.shapes[origins])
        return self._only(origins[is_same], placed[is_same])

    def _only(self, origins: NDArray[np.intp], shapes: NDArray[Any]) -> "Labels":
        return replace(self, shapes=shapes, classes=self.classes[origins], keys=self.keys[origins])


def read_labels(path: Path, field: str, left_out: Counter[str]) -> Labels:
    """It adds the features that it can't use to `left_out`."""
    layer, values = _layer_with(path, field)
    if layer.crs is None:
        raise no_system(path)
    layer.check_degrees()
    names = np.array([_text(value) for value in values], object)
    if not names.any():
        raise RsedgeError(
            f"The field {field} of {path} is empty. Fill in each feature's class, or give `field` "
            f"another of {listing(layer.field_names, 20)}."
        )
    is_there = ~shapely.is_missing(layer.shapes) & ~shapely.is_empty(layer.shapes)
    if len(invalid := np.flatnonzero(is_there & ~shapely.is_valid(layer.shapes))):
        log.warning(
            "%s has invalid geometry, which is mended, in feature %s (%s). Check those in a GIS.",
            *(path, listing(invalid + 1), shapely.is_valid_reason(layer.shapes[invalid[0]])),
        )
    shapes, owners = _parts(shapely.make_valid(layer.shapes))
    kinds = shapely.get_dimensions(shapes)
    is_used = (kinds != 1) & ((kinds == 2) | ~np.isin(owners, invalid))  # no collapsed polygon
    shapes, owners = shapes[is_used], owners[is_used]
    if not len(shapes):
        raise RsedgeError(f"{path} has no polygons or points. Draw some, or buffer its lines.")
    left_out["no polygon or point"] += len(names) - len(set(owners))
    left_out[f"no {field}"] += len(set(owners[names[owners] == ""]))
    folders = _folders(set(names[owners]) - {""}) | {"": ""}
    keys = [hashlib.sha256(x or b"").hexdigest()[:8] for x in shapely.to_wkb(layer.shapes)]
    classes = np.array([folders[name] for name in names[owners]], object)
    return Labels(shapes, classes, np.array(keys, object)[owners], layer)


def _folders(names: set[str]) -> dict[str, str]:
    folders, seen = {name: folder_name(name) for name in sorted(names)}, dict[str, str]()
    for name, folder in folders.items():
        other = seen.setdefault(unicodedata.normalize("NFKC", folder).casefold(), name)
        if other != name:
            raise RsedgeError(
                f"The classes {other!r} and {name!r} would share a folder. "
                "Spell them alike if they are one class, and clearly apart if they are two."
            )
    if changed := [f"{name!r} as {x!r}" for name, x in folders.items() if name != x]:
        log.warning("A folder can't have every name, so this has %s.", listing(changed))
    return folders


def _layer_with(path: Path, field: str) -> tuple[Layer, NDArray[Any]]:
    layers = read_layers(path, "Give `labels` a GeoPackage, a Shapefile or GeoJSON.", field=field)
    if not (layers := [layer for layer in layers if len(layer.shapes)]):
        raise RsedgeError(f"{path} has no features. Draw some, and save the layer's edits.")
    if not (found := [layer for layer in layers if field in layer.fields]):
        names = list(dict.fromkeys(name for layer in layers for name in layer.field_names))
        close = get_close_matches(field.casefold(), {x.casefold(): x for x in names}, 1)
        meant = [name for name in names if name.casefold() in close]
        raise RsedgeError(
            f"{path} has no field {field!r}. "
            + (f"Did you mean {meant[0]!r}? " if meant else "")
            + (f"Its fields are {listing(names, 20)}." if names else "Add one for the class.")
        )
    if len(found) > 1:
        names = [layer.name for layer in found]
        raise RsedgeError(f"{path} has labels in the layers {listing(names)}. Save one on its own.")
    return found[0], found[0].fields[field]


def _text(value: Any) -> str:
    """A column of whole numbers with a gap comes as floats."""
    if isinstance(value, (float, np.floating)):
        return "" if math.isnan(value) else str(value).removesuffix(".0")
    return "" if value is None else canonical(str(value))


def _parts(shapes: NDArray[Any]) -> tuple[NDArray[Any], NDArray[np.intp]]:
    """The single geometries in them that aren't empty, and the index of each one's owner."""
    owners = np.arange(len(shapes))
    for _ in range(2):  # a collection may hold multipolygons
        shapes, index = shapely.get_parts(shapes, return_index=True)
        owners = owners[index]
    is_there = ~shapely.is_empty(shapes)
    return shapes[is_there], owners[is_there]
