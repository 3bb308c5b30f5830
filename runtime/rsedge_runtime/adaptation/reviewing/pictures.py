"""Writing a chosen scene as one file, which `adapt` reads back with no reading options."""

import os
import warnings
from contextlib import suppress
from pathlib import Path

import numpy as np
from PIL import Image

from ...errors import ImageError, RsedgeError
from ...extras import load, require
from ...imagery.preprocessing import ALIASED, Pixels, Preprocessing
from ...imagery.preprocessor import Input, Preprocessor
from ...imagery.readers.base import read_bytes
from ...imagery.sources import Tile
from ...imagery.spec import Band, ImagerySpec
from ...imagery.transforms.resizing import filled_bands

_WHOLE_IN_ONE_FILE = (".jpg", ".jpeg", ".png", ".tif", ".tiff", ".webp", ".bmp")
_ENOUGH_SIDE = 720  # of a picture's shorter side, for a person to judge it
_MOST_ERROR = 0.1  # of the pixels' deviation, beside rounding


def write_scene(source: Input, preprocessor: Preprocessor, folder: Path, stem: str) -> Path:
    """A copy of its file if that will do, and otherwise the pixels that the model was given."""
    model = preprocessor.preprocessing
    expected = preprocessor.prepare(source)
    if isinstance(source, (str, os.PathLike)) and Path(source).suffix.lower() in _WHOLE_IN_ONE_FILE:
        copy = folder / f"{stem}{Path(source).suffix}"
        copy.write_bytes(read_bytes(source))
        if _reads_as(copy, model, expected):
            return copy
        copy.unlink()

    tile = preprocessor.read(source)
    file = folder / f"{stem}{'.tif' if model.bands else '.png'}"
    if model.bands:
        _write_bands(file, tile, model)
    else:
        _picture(tile, model).save(file)
    if not _reads_as(file, model, expected):
        raise RsedgeError(
            f"The scene {stem} can't be written as a file that the model reads alike. Cut the "
            "imagery into files with `rsedge chips`, and review those."
        )
    return file


def _reads_as(file: Path, model: Preprocessing, expected: Pixels) -> bool:
    with suppress(ImageError):
        errors = np.abs(Preprocessor(model).prepare(file) - expected.astype(np.float64))
        rounding = 0.0 if model.bands and model.bands.dtype == "float32" else 1.0
        return bool(errors.mean() <= rounding + _MOST_ERROR * expected.std())
    return False


def _picture(tile: Tile, model: Preprocessing) -> Image.Image:
    """Its gaps are transparent."""
    values = np.asarray(tile.values)
    if tile.valid is not None:
        return Image.fromarray(np.dstack([values, tile.valid * np.uint8(255)]))
    picture = Image.fromarray(values)
    if model.resize in ("nearest", ALIASED):  # such a model would see the smoothing
        return picture
    return picture.reduce(max(min(picture.size) // max(_ENOUGH_SIDE, 2 * max(model.shape)), 1))


def _write_bands(file: Path, tile: Tile, model: Preprocessing) -> None:
    """With each band in its place, and with its scale. Those that the model doesn't take are 0."""
    require("Writing a scene of these bands", "geo")
    assert model.bands is not None
    spec = model.imagery or ImagerySpec()
    values = filled_bands(tile, model)
    dtype = np.dtype(model.bands.dtype)
    if dtype.kind != "f":
        values = np.rint(values).clip(np.iinfo(dtype).min, np.iinfo(dtype).max)
    height, width = values.shape[:2]
    planes = np.zeros((model.bands.total, height, width), dtype)
    planes[np.subtract(model.bands.numbers, 1)] = values.transpose(2, 0, 1)
    layout = {"height": height, "width": width, "count": len(planes), "dtype": dtype}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # that it has no georeferencing
        with load("rasterio").open(
            file, "w", "GTiff", photometric="MINISBLACK", **layout
        ) as raster:
            raster.write(planes)
            known = dict(zip(model.bands.numbers, spec.bands or (), strict=False))
            bands = [known.get(number, Band()) for number in raster.indexes]
            raster.scales = [band.scale or 1 for band in bands]
            raster.offsets = [band.offset for band in bands]
