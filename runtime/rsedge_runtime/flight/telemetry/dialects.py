"""The position and the camera in one cue of a drone's subtitles, in each maker's dialect."""

import re

from ...imagery.geo.positions import Position
from ..geotag import Geotag
from .base import NoPosition

_MOST_SATELLITES = 64
_SIGNED = r"[-+]?[0-9]{1,3}"


def _labelled(names: str, sides: str) -> re.Pattern[str]:
    """The number must be closed, since a cut one would still be a number."""
    return re.compile(
        rf"(?<!home )\b(?:{names}) ?[:=] ?(?P<before>[{sides}] ?)?"
        rf"(?P<number>{_SIGNED}(?:[.,][0-9]{{1,20}}|(?= ?\])))"
        rf"(?: ?°)?(?: ?(?P<after>[{sides}]))?(?=[\s\])|;<]|,\D)",
        re.IGNORECASE,
    )


_LONGITUDE = _labelled("longt?itude|long?|lng", "EW")
_LATITUDE = _labelled("latitude|lat", "NS")
_BRACKETS = re.compile(r"\b(?:GPS|RTK) ?:? ?\(([^()]{0,120})\)", re.IGNORECASE)
_PLAIN = re.compile(rf"{_SIGNED}(?:\.[0-9]{{1,20}})?")
# Some of Autel's firmware repeats the sign before four decimals: -117.-9605.
_LETTERED = re.compile(
    rf"(?:(?P<before>[NSEW]) ?:? ?)?(?P<whole>{_SIGNED})\.(?P<decimals>[0-9]{{1,20}}|-[0-9]{{1,4}})"
    r" ?°? ?(?P<after>[NSEW])?",
    re.IGNORECASE,
)

_VALUE = r"([-+]?[0-9]{1,5}(?:\.[0-9]{1,20})?)"
_CLOSED = rf"{_VALUE}(?: ?m)?(?=[\s\])<]|,\D|$)"
_HEIGHT = re.compile(rf"(?:\b(?:rel_alt|BAROMETER|Hb) ?: ?|, H ){_CLOSED}", re.IGNORECASE)
_ALTITUDE = re.compile(
    rf"\b(?:abs_alt|altitude) ?: ?{_CLOSED}"
    rf"|\bGPS ?\([NSEW][^(),]{{1,30}},[^(),]{{1,30}}, ?{_VALUE}m\)"
)
_GIMBAL = re.compile(rf"G\.PRY ?\({_VALUE}°?, ?{_VALUE}°?, ?{_VALUE}°?\)")
_NAMED = re.compile(rf"\b(gb_yaw|gb_pitch|gb_roll|focal_len|dzoom_ratio) ?: ?{_CLOSED}")
_NO_ZOOM = (1, 10_000)


def camera_in(cue: str) -> Geotag:
    """All but the position."""
    text = " ".join(cue.split())
    named = dict(_NAMED.findall(text))
    if gimbal := _GIMBAL.search(text):
        named |= zip(("gb_pitch", "gb_roll", "gb_yaw"), gimbal.groups(), strict=True)
    values = {name: float(value) for name, value in named.items()}
    focal = values.get("focal_len", 0)
    if "." not in named.get("focal_len", ""):  # older models count tenths of a millimetre
        focal /= 10
    is_zoomed = values.get("dzoom_ratio", 1) not in _NO_ZOOM
    height = _HEIGHT.search(text)
    altitude = _ALTITUDE.search(text)
    return Geotag(
        height=float(height[1]) if height else None,
        above="take-off",
        altitude=float(altitude[1] or altitude[2]) if altitude else None,
        yaw=values.get("gb_yaw"),
        pitch=values.get("gb_pitch"),
        roll=values.get("gb_roll", 0.0),
        focal_35mm=focal if focal > 0 and not is_zoomed else None,
        doubt="its focal length may or may not include its digital zoom" if is_zoomed else None,
    )


def position_in(cue: str) -> Position | NoPosition:
    text = " ".join(cue.split())
    if cue[-1:].isspace():
        text += " "
    longitudes = {_signed_match(found) for found in _LONGITUDE.finditer(text)}
    latitudes = {_signed_match(found) for found in _LATITUDE.finditer(text)}
    if len(longitudes) == len(latitudes) == 1:  # of several, nothing says which is the drone's
        return _checked(longitudes.pop(), latitudes.pop())
    readings = [_in_brackets(inside, text) for inside in _BRACKETS.findall(text)]
    positions = [each for each in readings if isinstance(each, Position)]
    return next(iter(positions or readings), NoPosition.UNKNOWN_DIALECT)


def _signed_match(found: re.Match[str]) -> float:
    return _signed(float(found["number"].replace(",", ".")), _side(found))


def _side(found: re.Match[str]) -> str:
    return (found["before"] or found["after"] or "").strip().upper()


def _signed(degrees: float, side: str) -> float:
    return -abs(degrees) if side in ("S", "W") else degrees


def _in_brackets(inside: str, text: str) -> Position | NoPosition:
    values = [value.strip() for value in inside.split(",")]
    if values[0].lower() == "n/a":
        return NoPosition.NO_FIX
    if not 2 <= len(values) <= 3:
        return NoPosition.UNKNOWN_DIALECT
    if not all(map(_PLAIN.fullmatch, values[:2])):
        return _by_letters(values[:2])
    return _by_order(float(values[0]), float(values[1]), "".join(values[2:]), text)


def _by_letters(values: list[str]) -> Position | NoPosition:
    """Autel: GPS(W: 70.25, S: 33.5, 50.0m)."""
    longitude = latitude = None
    for found in filter(None, map(_LETTERED.fullmatch, values)):
        decimals = found["decimals"]
        if decimals.startswith("-"):
            decimals = decimals[1:].zfill(4)
        degrees = _signed(float(f"{found['whole']}.{decimals}"), side := _side(found))
        if side in ("E", "W"):
            longitude = degrees
        elif side:
            latitude = degrees
    if longitude is None or latitude is None:
        return NoPosition.UNKNOWN_DIALECT
    return _checked(longitude, latitude)


def _by_order(first: float, second: float, third: str, text: str) -> Position | NoPosition:
    """DJI's models differ in the order, and in what the third value is."""
    satellites = int(third) if re.fullmatch("[0-9]+", third) else None
    if satellites == 0:
        return NoPosition.NO_FIX
    if abs(second) > 90:
        return _checked(second, first)
    if abs(first) > 90 or first == second:
        return _checked(first, second)
    if satellites is not None and satellites <= _MOST_SATELLITES:  # Mavic Pro, Mini, Phantom 4
        return _checked(first, second)
    if third.endswith("M") and "BAROMETER" in text:  # Matrice 300
        return _checked(second, first)
    return NoPosition.AMBIGUOUS


def _checked(longitude: float, latitude: float) -> Position | NoPosition:
    if longitude == latitude == 0:
        return NoPosition.NO_FIX
    if abs(longitude) > 180 or abs(latitude) > 90:
        return NoPosition.OFF_EARTH
    return Position(longitude=longitude, latitude=latitude)
