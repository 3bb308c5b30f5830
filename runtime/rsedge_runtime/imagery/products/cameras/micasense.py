"""MicaSense's RedEdge and Altum: IMG_0042_1.tif, IMG_0042_2.tif and so on."""

import math
import re
from collections.abc import Collection
from pathlib import Path

from ...spec import REFLECTANCE, Band
from ..metadata import finite, positive
from ..product import KELVIN, RADIANCE
from .capture import Capture, Tags, with_gain

_LEAST_BANDS = 5
_NANOMETRES = 1000  # in a micrometre
_IRRADIANCE_STEP = 0.01  # of a DLS 2 that doesn't state it, in W/(m2 nm)
# Older firmware wrote a wrong horizontal irradiance.
_FIRST_GOOD_FIRMWARE = {"Altum": [1, 2, 3], "RedEdge": [5, 1, 7], "RedEdge-M": [5, 1, 7]}
_MISSTATED_EXPOSURE = 1 / 6329  # which a RedEdge writes for its true one
_TRUE_EXPOSURE = 0.000274


class MicaSense(Capture):
    camera = "MicaSense"
    pattern = re.compile(r"(?P<head>.*IMG_\d{4,})(?P<time>)(?P<tail>_)(?P<band>\d\d?)\.(?i:tiff?)")

    def is_known_by_names(self, tags: Tags) -> bool:
        """Crops of photos may have such names too, but not 16 bits."""
        count = len(self.files)
        is_whole = self._bands.keys() == {str(number) for number in range(1, count + 1)}
        return is_whole and tags.bits == 16 and _LEAST_BANDS <= count <= 2 * _LEAST_BANDS + 1

    def band_files(self, among: Collection[Path]) -> list[Path]:
        """The panchromatic lens sees other ground than the rest."""
        files = super().band_files(among)
        later = files[_LEAST_BANDS:]
        pans = [x for x in later if Tags(x).xmp.get("BandName", "").startswith("Pan")]
        return [file for file in files if file not in pans]

    def calibrated(self, band: Band, tags: Tags) -> Band:
        if band.name == "LWIR":
            return with_gain(band, KELVIN, 0.01, 0)
        if "RadiometricCalibration" not in tags.xmp:
            return band
        exposure = positive(tags.exif["ExposureTime"])
        if abs(exposure - _MISSTATED_EXPOSURE) < 1e-6 and tags.exif.get("Model") != "Altum":
            exposure = _TRUE_EXPOSURE
        amplification = positive(tags.exif.get("ISOSpeed") or tags.exif["ISOSpeedRatings"]) / 100
        gain = tags.numbers("RadiometricCalibration")[0] / amplification / exposure
        gain /= tags.full_scale
        if irradiance := _irradiance(tags):
            return with_gain(band, REFLECTANCE, gain * math.pi / irradiance, tags.black_level)
        return with_gain(band, RADIANCE, gain * _NANOMETRES, tags.black_level)


def _irradiance(tags: Tags) -> float | None:
    """On level ground, by the light sensor. The first model of that gives only its own, tilted."""
    firmware = [int(x) for x in re.findall(r"\d+", str(tags.exif.get("Software", "")))]
    if firmware and firmware < _FIRST_GOOD_FIRMWARE.get(str(tags.exif.get("Model")), []):
        return None
    step = finite(tags.xmp.get("IrradianceScaleToSIUnits", _IRRADIANCE_STEP))
    irradiance = finite(tags.xmp.get("HorizontalIrradiance", 0)) * step
    return irradiance if irradiance > 0 else None
