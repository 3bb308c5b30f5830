"""DJI's Phantom 4 Multispectral and Mavic 3M."""

import re
from typing import ClassVar

from ...spec import Band
from ..metadata import finite, positive
from .capture import RELATIVE_RADIANCE, RELATIVE_REFLECTANCE, Capture, Tags, with_gain

_MICROSECOND = 1e-6


class _Dji(Capture):
    def calibrated(self, band: Band, tags: Tags) -> Band:
        if not {"SensorGain", "ExposureTime"} <= tags.xmp.keys():
            return band
        exposure = positive(tags.xmp["ExposureTime"]) * _MICROSECOND
        gain = positive(tags.xmp.get("SensorGainAdjustment", 1)) / tags.full_scale
        gain /= positive(tags.xmp["SensorGain"]) * exposure
        if (irradiance := finite(tags.xmp.get("Irradiance", 0))) > 0:
            return with_gain(band, RELATIVE_REFLECTANCE, gain / irradiance, tags.black_level)
        return with_gain(band, RELATIVE_RADIANCE, gain, tags.black_level)


class Phantom4(_Dji):
    """DJI_0420.JPG is in colour, and DJI_0421.TIF to DJI_0425.TIF are its bands."""

    camera = "DJI P4 Multispectral"
    pattern = re.compile(
        r"(?P<head>.*DJI_\d{3})(?P<time>)(?P<tail>)(?i:(?P<band>[1-5])\.tiff?|0\.jpe?g)"
    )


class Mavic3(_Dji):
    """DJI_20230601101500_0042_MS_G.TIF, with R, RE and NIR, and D.JPG in colour."""

    camera = "DJI Mavic 3M"
    pattern = re.compile(
        r"(?P<head>.*DJI_)(?P<time>\d{14})(?P<tail>_\d{4}_)"
        r"(?i:MS_(?P<band>G|R|RE|NIR)(?:_.*)?\.tiff?|D(?:_.*)?\.jpe?g)"
    )
    time_format = "%Y%m%d%H%M%S"
    band_names: ClassVar = {"G": "Green", "R": "Red", "RE": "RedEdge", "NIR": "NIR"}
