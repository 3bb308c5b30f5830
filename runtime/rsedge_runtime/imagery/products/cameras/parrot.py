"""Parrot's Sequoia: IMG_230601_101500_0042_GRE.TIF, with RED, REG and NIR, and RGB.JPG."""

import re
from typing import ClassVar

from ...spec import Band
from ..metadata import positive
from .capture import RELATIVE_RADIANCE, Capture, Tags, with_gain


class Sequoia(Capture):
    camera = "Parrot Sequoia"
    pattern = re.compile(
        r"(?P<head>.*IMG_)(?P<time>\d{6}_\d{6})(?P<tail>_\d{4}_)"
        r"(?i:(?P<band>GRE|RED|REG|NIR)\.tiff?|RGB\.jpe?g)"
    )
    time_format = "%y%m%d_%H%M%S"
    band_names: ClassVar = {"GRE": "Green", "RED": "Red", "REG": "Red edge", "NIR": "NIR"}

    def calibrated(self, band: Band, tags: Tags) -> Band:
        if "SensorModel" not in tags.xmp:
            return band
        response, black_level, constant = tags.numbers("SensorModel")
        exposure = positive(tags.exif["ExposureTime"]) * positive(tags.exif["ISOSpeedRatings"])
        gain = positive(tags.exif["FNumber"]) ** 2 / (response * exposure + constant)
        return with_gain(band, RELATIVE_RADIANCE, gain, black_level)
