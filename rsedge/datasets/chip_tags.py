"""What a chip says of itself, so that `train` needs none of the options that `chips` had."""

import json
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from rsedge_runtime import Band, RsedgeError
from rsedge_runtime.extras import is_installed
from rsedge_runtime.options import ValueOptions

_OPTIONS = "RSEDGE_OPTIONS"
_MOST_CHARACTERS = 1000


def write_tags(file: Any, bands: Sequence[Band], values: ValueOptions, date: str | None) -> None:
    """Into a GeoTIFF that rasterio has open, under GDAL's names where it has any."""
    for number, band in enumerate(bands, 1):
        if band.name:
            file.set_band_description(number, band.name)
        if band.unit:
            file.set_band_unit(number, band.unit)
        if band.common_name:
            file.update_tags(number, common_name=band.common_name)
        if band.wavelength:
            file.update_tags(number, ns="IMAGERY", CENTRAL_WAVELENGTH_UM=band.wavelength / 1000)
    if date:
        file.update_tags(ns="IMAGERY", ACQUISITIONDATETIME=date)
    kept = {name: getattr(values, name) for name in ValueOptions.KEPT}
    if told := {name: value for name, value in kept.items() if value is not None}:
        file.update_tags(**{_OPTIONS: json.dumps(told)})


def options_in(chip: Path) -> dict[str, Any]:
    """The reading options that it was cut with. A chip that was edited may have lost them."""
    if not is_installed("rasterio"):
        return {}
    from rsedge_runtime.imagery.readers.gdal_access import open_dataset

    with suppress(OSError, ValueError, TypeError, RsedgeError), open_dataset(chip, "GTiff") as file:
        told = dict(json.loads(file.tags().get(_OPTIONS, "{}")[:_MOST_CHARACTERS]))
        checked = ValueOptions.among(told)
        return {name: getattr(checked, name) for name in ValueOptions.KEPT if name in told}
    return {}
