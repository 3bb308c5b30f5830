"""A photo's geotag, from its EXIF and XMP."""

import io
from collections.abc import Mapping
from contextlib import ExitStack, suppress
from dataclasses import replace
from typing import Any

from PIL import Image
from PIL.ExifTags import GPS, IFD, Base

from ...imagery.geo.positions import Position, checked_position
from ...imagery.sources import path_of
from ...storage.files import open_binary
from ..geotag import Geotag, Size
from .lenses import UnknownLensError, has_shape, number, read_camera, tagged_size
from .xmp import Xmp, degrees, xmp_pose

_TURNS = {1: 0, 6: 1, 3: 2, 8: 3}  # clockwise, by EXIF's orientation; the others mirror
_SIDEWAYS = range(5, 9)
_PORTRAIT_SLACK = 10  # degrees


def read_tags(source: object) -> tuple[Size, Geotag] | None:
    """The upright size and the geotag of a file, its bytes or a PIL image. None for other kinds."""
    with ExitStack() as resources:
        try:
            if isinstance(source, Image.Image):
                image = source
            elif isinstance(source, bytes):
                image = Image.open(io.BytesIO(source))
            elif (path := path_of(source)) is not None:
                image = Image.open(resources.enter_context(open_binary(path)))
            else:
                return None
        except Exception:  # whoever decodes it says what is wrong
            return None
        exif = _Exif(image)
    width, height = image.size
    if image.format == "TIFF" and exif.orientation in _SIDEWAYS:  # newer Pillows have turned it
        width, height = exif.main[Base.ImageWidth], exif.main[Base.ImageLength]
    upright = (height, width) if exif.orientation in _SIDEWAYS else (width, height)
    if image.format is None or 0 in upright:  # a crop in memory still has the whole's tags
        return upright, Geotag()
    return upright, _upright(_geotag(exif, (width, height)), exif.orientation)


class _Exif:
    """Tags come in every state, and none of them spoils the picture."""

    def __init__(self, image: Image.Image) -> None:
        self.main: Mapping[int, Any] = {}
        self.camera: Mapping[int, Any] = {}
        self.gps: Mapping[int, Any] = {}
        with suppress(Exception):
            tags = Image.Image.getexif(image)  # a PNG's own would decode it
            self.main = dict(tags)
            with suppress(Exception):
                self.gps = tags.get_ifd(IFD.GPSInfo)
            self.camera = {**self.main, **tags.get_ifd(IFD.Exif)}
        segments = [data for _, data in getattr(image, "applist", ()) if b"xmpmeta" in data]
        packet = b"".join(segments) or image.info.get("xmp") or self.main.get(Base.XMLPacket)
        self.xmp = Xmp(packet if isinstance(packet, bytes) else str(packet or "").encode())
        self.make, self.model = (_text(self.main.get(tag)) for tag in (Base.Make, Base.Model))
        orientation = int(number(self.main, Base.Orientation) or 1)
        self.orientation = orientation if 1 <= orientation <= 8 else 1


def _text(value: object) -> str:
    return value.partition("\0")[0].strip() if isinstance(value, str) else ""


def _geotag(exif: _Exif, size: Size) -> Geotag:
    """Of the picture as it is stored."""
    tag = xmp_pose(exif.xmp, exif.make, exif.model)
    has_fix = _text(exif.gps.get(GPS.GPSStatus)) != "V"
    tag = replace(
        tag,
        position=(_position(exif.gps) or tag.position) if has_fix else None,
        altitude=_altitude(exif.gps) if tag.altitude is None else tag.altitude,
        course=_direction(exif.gps, GPS.GPSTrack, GPS.GPSTrackRef),
    )
    if tag.yaw is None and tag.pitch is None:
        tag = replace(tag, yaw=_direction(exif.gps, GPS.GPSImgDirection, GPS.GPSImgDirectionRef))
    if exif.xmp.text("ProjectionType"):
        return replace(tag, yaw=None, pitch=None, doubt="it is a panorama")
    tagged = tagged_size(exif.camera, size)
    if not has_shape(size, tagged) or exif.xmp.text("crs:HasCrop").lower() == "true":
        return replace(tag, doubt="it was cropped", is_cropped=True)
    if size[0] < size[1] and tag.pitch is not None:
        tag = _stored_on_end(tag, was_wide=tagged[0] > tagged[1])
    try:
        return replace(tag, camera=read_camera(exif.camera, exif.xmp, exif.model, size))
    except UnknownLensError as doubt:
        return replace(tag, doubt=str(doubt))


def _stored_on_end(tag: Geotag, was_wide: bool) -> Geotag:
    """No sensor is taller than wide, so the camera or an editor has turned the pixels."""
    if tag.stabilised and abs(abs(tag.roll) - 90) < _PORTRAIT_SLACK:
        return replace(tag, roll=tag.roll - 90 * round(tag.roll / 90))
    if not was_wide:
        return tag
    is_nadir = tag.pitch is not None and abs(tag.pitch + 90) < _PORTRAIT_SLACK
    pitch = tag.pitch if is_nadir else None
    return replace(tag, yaw=None, pitch=pitch, yaw_doubt="an editor has turned its pixels")


def _upright(tag: Geotag, orientation: int) -> Geotag:
    if orientation not in _TURNS:
        return replace(tag, yaw=None, pitch=None, camera=None, doubt="it is mirrored")
    camera = tag.camera
    for _ in range(_TURNS[orientation]):
        camera = camera and camera.turned()
    roll = tag.roll if tag.pitch is None else tag.roll - 90 * _TURNS[orientation]
    return replace(tag, camera=camera, roll=roll)


def _position(gps: Mapping[int, Any]) -> Position | None:
    with suppress(Exception):
        longitude = degrees(gps[GPS.GPSLongitude], gps[GPS.GPSLongitudeRef], "EW")
        latitude = degrees(gps[GPS.GPSLatitude], gps[GPS.GPSLatitudeRef], "NS")
        return checked_position(longitude, latitude)
    return None


def _altitude(gps: Mapping[int, Any]) -> float | None:
    altitude = number(gps, GPS.GPSAltitude)
    is_below = gps.get(GPS.GPSAltitudeRef) in (1, b"\x01")
    return -altitude if altitude and is_below else altitude


def _direction(gps: Mapping[int, Any], tag: int, reference: int) -> float | None:
    """A magnetic one may be tens of degrees off."""
    return None if _text(gps.get(reference)) == "M" else number(gps, tag)
