"""A photo's XMP, and the pose that each drone maker writes into it."""

import math
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

from ...imagery.geo.positions import Position, checked_position
from ..geotag import Geotag
from ..pose import body_angles, body_rotation

MOST_XMP_BYTES = 2**20

_NAMESPACE = re.compile(r"""xmlns:([\w-]{1,40})\s*=\s*["']([^"'<>]{1,200})["']""")
_NAME = r"([\w-]{1,40}):(\w{1,60})"
_ATTRIBUTE = re.compile(rf"""\s{_NAME}\s{{0,9}}=\s{{0,9}}["']([^"'<]{{1,400}})["']""")
_ELEMENT = re.compile(rf"<{_NAME}(?:\s[^<>]{{0,400}})?>([^<]{{1,400}})<")
_SEQUENCE = re.compile(
    rf"<{_NAME}>\s{{0,99}}<rdf:Seq>((?:\s{{0,99}}<rdf:li>[^<]{{1,40}}</rdf:li>){{1,9}})"
)
_ITEM = re.compile(r"<rdf:li>([^<]+)")
# By a part of their addresses, as an editor may change the prefixes.
_SCHEMAS = {"/camera/1.0": "camera", "sensefly": "sensefly", "camera-raw-settings": "crs"}
# DJI's small drones, whose gimbals can't pan. Some write 0 for the angles that they don't record.
_SMALL_DJI = re.compile(r"FC(?:3[1-6]|[78]\d)\d\d")


class Xmp:
    """Its simple properties. It is no XML parser, as cameras write packets that aren't XML."""

    def __init__(self, packet: bytes) -> None:
        text = packet[:MOST_XMP_BYTES].decode(errors="replace")
        schemas = {}
        for prefix, address in _NAMESPACE.findall(text):
            known = (name for part, name in _SCHEMAS.items() if part in address.lower())
            schemas[prefix] = next(known, prefix.lower())
        self._values: dict[str, str] = {}
        for prefix, name, value in _properties(text):
            if value := value.strip():
                self._values.setdefault(name.lower(), value)
                schema = schemas.get(prefix, prefix.lower())
                self._values.setdefault(f"{schema}:{name.lower()}", value)

    def text(self, name: str) -> str:
        """A name without a prefix is found in any schema."""
        return self._values.get(name.lower(), "")

    def numbers(self, name: str) -> list[float]:
        """Those after any date, as DJI's calibration has. None unless all are numbers."""
        with suppress(ValueError, ZeroDivisionError):
            numbers = [_number(each) for each in self.text(name).rpartition(";")[2].split(",")]
            if all(map(math.isfinite, numbers)):
                return numbers
        return []

    def number(self, *names: str) -> float | None:
        """The first of them that it has."""
        return next((found[0] for found in map(self.numbers, names) if len(found) == 1), None)


def _properties(text: str) -> Iterator[tuple[str, str, str]]:
    yield from _ATTRIBUTE.findall(text)
    yield from _ELEMENT.findall(text)
    for prefix, name, items in _SEQUENCE.findall(text):
        yield prefix, name, ",".join(_ITEM.findall(items))


def _number(text: str) -> float:
    above, _, below = text.partition("/")
    return float(above) / float(below or 1)


def xmp_position(xmp: Xmp) -> Position | None:
    """From decimal degrees, as drones write them, or from XMP's own "33,30.5S"."""
    longitudes = ("GpsLongitude", "GpsLongtitude", "Longitude", "Longtitude")  # as DJI spells it
    found = []
    for names, sides in ((longitudes, "EW"), (("GpsLatitude", "Latitude"), "NS")):
        value = next(filter(None, map(xmp.text, names)), "")
        try:
            is_signed = not value[-1:].isalpha()
            found.append(
                float(value) if is_signed else degrees(value[:-1].split(","), value[-1], sides)
            )
        except ValueError:
            return None
    return checked_position(*found)


def degrees(parts: object, side: str, sides: str) -> float:
    """Of degrees, minutes and seconds. Some cameras leave the last, or the last two, as 0/0."""
    numbers = [float(x) for x in (parts if isinstance(parts, (list, tuple)) else [str(parts)])]
    while len(numbers) > 1 and math.isnan(numbers[-1]):
        numbers.pop()
    total = sum(number / 60**place for place, number in enumerate(numbers))
    return float((total, -total)[sides.index(side.strip("\0 ").upper()[0])])


def xmp_pose(xmp: Xmp, make: str, model: str) -> Geotag:
    """Its angles are those of the picture as it is stored."""
    tag = _gimbal(xmp, model) or _airframe(xmp, make) or Geotag()
    above_ground = xmp.number("AboveGroundAltitude")
    above_take_off = xmp.number("RelativeAltitude", "sensefly:Height")
    return replace(
        tag,
        position=xmp_position(xmp),
        height=above_ground if above_take_off is None else above_take_off,
        above="ground" if above_take_off is None else "take-off",
        altitude=xmp.number("AbsoluteAltitude", "sensefly:AltitudeAMSL"),
        is_thermal=xmp.text("ImageSource") == "InfraredCamera",
    )


def _gimbal(xmp: Xmp, model: str) -> Geotag | None:
    """DJI's and newer Autels' angles, and Parrot's. They are a `Pose`'s."""
    yaw, pitch, roll = (
        xmp.number(f"Gimbal{axis}Degree", f"Camera{axis}Degree")
        for axis in ("Yaw", "Pitch", "Roll")
    )
    if pitch is None or abs(pitch) > 180:
        return None
    if _SMALL_DJI.fullmatch(model) and not yaw and not roll:
        return Geotag(yaw=xmp.number("FlightYawDegree"), pitch=pitch or None)
    return Geotag(yaw=yaw, pitch=pitch, roll=roll or 0.0)


def _airframe(xmp: Xmp, make: str) -> Geotag | None:
    """Pix4D's and senseFly's angles, of a body whose camera looks down with its top forward."""
    yaw = xmp.number("camera:Yaw", "sensefly:Heading")
    pitch = xmp.number("camera:Pitch", "sensefly:PitchAngle")
    roll = xmp.number("camera:Roll", "sensefly:RollAngle")
    if pitch is None or roll is None:
        return None if yaw is None else Geotag(yaw=yaw)
    angles = body_angles(body_rotation(yaw or 0, pitch, roll) @ body_rotation(0, -90, 0))
    return Geotag(
        yaw=None if yaw is None else angles[0],
        pitch=angles[1],
        roll=angles[2],
        stabilised="autel" in make.lower(),
    )
