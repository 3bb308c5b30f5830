"""Photos with a drone's tags, and packets of MISB KLV."""

import math
import struct

import numpy as np
from PIL import Image
from PIL.ExifTags import GPS, IFD, Base

from rsedge_runtime import Position
from tests.standins import ROOT

REAL = ROOT.parent / "shared/data"
HOME = Position(11.25, -48.5)
_METERS = np.array([73_898.3, 111_200.0])  # of a degree there, east and north


def from_home(position):
    """Metres east and north, by a way that rsedge doesn't take."""
    degrees = position.longitude - HOME.longitude, position.latitude - HOME.latitude
    return degrees * _METERS


def near_home(east, north):
    return Position(HOME.longitude + east / _METERS[0], HOME.latitude + north / _METERS[1])


def ground_seen(size, focal, height, yaw, pitch, roll=0):
    """The metres east and north that each pixel shows, or NaN for the sky."""
    yaw, pitch, roll = map(math.radians, (yaw, pitch, roll))
    ahead = np.array([math.sin(yaw), math.cos(yaw), 0]) * math.cos(pitch) + (0, 0, math.sin(pitch))
    level = np.array([math.cos(yaw), -math.sin(yaw), 0])
    below = np.cross(ahead, level)
    right = level * math.cos(roll) + below * math.sin(roll)
    x, y = np.meshgrid(*((np.arange(side) + 0.5 - side / 2) / focal for side in size))
    rays = ahead + x[..., None] * right + y[..., None] * np.cross(ahead, right)
    return rays[..., :2] * height / np.where(rays[..., 2:] < 0, -rays[..., 2:], np.nan)


def xmp(prefix="drone-dji", address="http://www.dji.com/drone-dji/1.0/", **properties):
    attributes = "".join(f'\n {prefix}:{name}="{value}"' for name, value in properties.items())
    return f'<x:xmpmeta><rdf:Description xmlns:{prefix}="{address}"{attributes}/></x:xmpmeta>'


def gimbal(height=50, yaw=0, pitch=-90, roll=0, **others):
    angles = {"GimbalYawDegree": yaw, "GimbalPitchDegree": pitch, "GimbalRollDegree": roll}
    return xmp(RelativeAltitude=f"{height:+.2f}", **angles, **others)


def write_photo(path, picture=(400, 300), packet="", **tags):
    """At `HOME`, and by default with a focal length of 0.8 widths. The tags go by EXIF's names."""
    image = Image.new("RGB", picture, "grey") if isinstance(picture, tuple) else picture
    exif = Image.Exif()
    exif.get_ifd(IFD.GPSInfo).update(
        {
            GPS.GPSLatitudeRef: "S",
            GPS.GPSLatitude: (48, 30, 0),
            GPS.GPSLongitudeRef: "E",
            GPS.GPSLongitude: (11, 15, 0),
        }
    )
    for name, value in ({"FocalLengthIn35mmFilm": 28} | tags).items():
        if name in ("Make", "Model", "Orientation"):
            exif[Base[name]] = value
        elif name.startswith("GPS"):
            exif.get_ifd(IFD.GPSInfo)[GPS[name]] = value
        elif value is not None:
            exif.get_ifd(IFD.Exif)[Base[name]] = value
    image.save(path, exif=exif, xmp=packet.encode(), quality=95)
    return path


def _with_length(content):
    if len(content) < 128:
        return bytes([len(content)]) + content
    return b"\x82" + struct.pack(">H", len(content)) + content


def st0601(items):
    """Each item is a tag's bytes or number, and its value in hexadecimal."""
    body = b"".join(
        (tag if isinstance(tag, bytes) else bytes([tag])) + _with_length(bytes.fromhex(value))
        for tag, value in items.items()
    )
    key = bytes.fromhex("060e2b34020b01010e01030101000000")
    packet = (key + _with_length(body + b"\x01\x02\0\0"))[:-2]
    total = sum(byte << (8 * ((index + 1) % 2)) for index, byte in enumerate(packet))
    return packet + struct.pack(">H", total % 65536)


def signed(value, most, size=4):
    return round(value / most * (256**size // 2 - 1)).to_bytes(size, "big", signed=True).hex()


def unsigned(value, low, high, size=2):
    return round((value - low) / (high - low) * (256**size - 1)).to_bytes(size, "big").hex()


def position_items(position, latitude_tag):
    return {
        latitude_tag: signed(position.latitude, 90),
        latitude_tag + 1: signed(position.longitude, 180),
    }
