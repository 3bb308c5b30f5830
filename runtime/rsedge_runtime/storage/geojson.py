"""Writing a GeoJSON FeatureCollection (RFC 7946), a feature at a time."""

import json
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import IO, Any

Geometry = dict[str, object]

_DECIMALS = 8  # about a millimetre


@contextmanager
def collection(
    file: IO[str], members: Mapping[str, object] | None = None
) -> Iterator[Callable[[Geometry | None, Mapping[str, object]], None]]:
    """Yield a function that adds a feature. `members` are the collection's own."""
    separator = "\n"

    def add(geometry: Geometry | None, properties: Mapping[str, object]) -> None:
        nonlocal separator
        feature = {"type": "Feature", "geometry": geometry, "properties": properties}
        file.write(separator + json.dumps(feature, allow_nan=False))
        separator = ",\n"

    empty = json.dumps({"type": "FeatureCollection", **(members or {}), "features": []})
    file.write(empty.removesuffix("]}"))
    yield add
    file.write("\n]}\n")


def point(longitude: float, latitude: float) -> Geometry:
    return geometry({"type": "Point", "coordinates": (longitude, latitude)})


def geometry(shape: Mapping[str, Any]) -> Geometry:
    """With its coordinates rounded."""
    return {"type": shape["type"], "coordinates": _rounded(shape["coordinates"])}


def _rounded(value: Any) -> Any:
    return round(value, _DECIMALS) if isinstance(value, (int, float)) else [*map(_rounded, value)]
