"""Where an image lies: by its georeferencing, or else by a photo's EXIF or XMP tags."""

import math
import re
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from PIL import Image
from PIL.ExifTags import GPS, IFD

from ...errors import RsedgeError
from ...extras import require
from ...storage.files import open_binary
from ..failures import image_errors
from ..open import open_image
from ..readers.base import Need

_MOST_XMP_BYTES = 2**20
# As an attribute or an element, in any camera maker's namespace. Some drones write "Longtitude".
_XMP = r"[<\s][\w-]{{1,40}}:(?:gps)?{}\s*(?:=\s*[\"']|>)([^\"'<]{{1,40}})[\"'<]"
_XMP_NAMES = {"EW": "longt?itude", "NS": "latitude"}


@dataclass(frozen=True)
class Position:
    """A place on the Earth, in WGS 84.

    Attributes:
        longitude: In degrees east.
        latitude: In degrees north.
    """

    longitude: float
    latitude: float


def read_position(path: Path) -> Position | None:
    """None if nothing says, the tags are damaged, or the receiver had no fix."""
    return _of_raster(path) or _of_photo(path)


def _of_raster(path: Path) -> Position | None:
    with suppress(RsedgeError), image_errors(path):
        require("A raster's position", "geo", also=("pyproj",))
        with open_image(path, need=Need.WINDOWS) as view:
            reader = view.reader
            if (place := reader.georeference).on_earth:
                return _checked(*place.degrees(reader.width / 2, reader.height / 2).tolist())
    return None


def _of_photo(path: Path) -> Position | None:
    # Tags come in every state, and none of them spoils the picture.
    with suppress(Exception), open_binary(path) as file:
        image = Image.open(file)
        with suppress(Exception):
            if (tags := image.getexif().get_ifd(IFD.GPSInfo)).get(GPS.GPSStatus) == "V":
                return None
            longitude = _degrees(tags[GPS.GPSLongitude], tags[GPS.GPSLongitudeRef], "EW")
            latitude = _degrees(tags[GPS.GPSLatitude], tags[GPS.GPSLatitudeRef], "NS")
            if (longitude, latitude) != (0, 0) and (position := _checked(longitude, latitude)):
                return position
        segments = [data for _, data in getattr(image, "applist", ()) if b"xmpmeta" in data]
        return xmp_position(image.info.get("xmp") or b"".join(segments))
    return None


def xmp_position(packet: bytes) -> Position | None:
    """From decimal degrees, as drones write them, or from XMP's own "33,30.5S"."""
    text = packet[:_MOST_XMP_BYTES].decode(errors="replace")
    found = []
    for sides, name in _XMP_NAMES.items():
        if (match := re.search(_XMP.format(name), text, re.IGNORECASE)) is None:
            return None
        try:
            value = match[1].strip()
            is_signed = not value[-1:].isalpha()
            found.append(
                float(value) if is_signed else _degrees(value[:-1].split(","), value[-1], sides)
            )
        except ValueError:
            return None
    return _checked(*found) if any(found) else None


def _checked(longitude: float, latitude: float) -> Position | None:
    on_earth = abs(longitude) <= 180 and abs(latitude) <= 90  # which NaN is not
    return Position(longitude, latitude) if on_earth else None


def _degrees(parts: Any, side: str, sides: str) -> float:
    """Some cameras leave the seconds, or the minutes too, as 0/0."""
    numbers = [float(part) for part in (parts if isinstance(parts, (list, tuple)) else [parts])]
    while len(numbers) > 1 and math.isnan(numbers[-1]):
        numbers.pop()
    degrees = sum(number / 60**place for place, number in enumerate(numbers))
    return (degrees, -degrees)[sides.index(side.strip("\0 ").upper()[0])]
