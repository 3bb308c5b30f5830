"""Black that shows no ground: a video's bars, or what undistorting leaves in a photo's corners."""

import math

import numpy as np
from PIL import Image, ImageFilter

from ..imagery.readers.base import Mask
from ..imagery.sources import Tile
from ..imagery.view import ResolvedOptions

_BLACK = 2  # levels; haze and noise keep real shadows above it
_LEAST_BORDER = 0.1  # of a picture's outline
_FRINGE = 32  # levels, up to which compression lifts black beside an edge
_FRINGE_PIXELS = 8


def without_blanks(whole: Tile, preview: Image.Image, options: ResolvedOptions) -> Tile:
    """With its pure black as no data, if that lies along the picture's outline."""
    spec = options.model.imagery
    is_told_none = options.nodata is not None and not math.isfinite(options.nodata)
    if options.model.bands or is_told_none or (spec and spec.blank_is_data):
        return whole
    small = np.asarray(preview)
    outline = np.concatenate([small[0], small[-1], small[:, 0], small[:, -1]])
    if np.mean(outline.max(axis=1) <= _BLACK) < _LEAST_BORDER:
        return whole
    values = np.asarray(whole.values)
    brightest = np.maximum.reduce(list(np.moveaxis(values, 2, 0)))
    inner = ~_grown(brightest > _BLACK, 2)
    gaps = _grown(_grown(inner, _FRINGE_PIXELS) & (brightest <= _FRINGE), 1)
    return Tile(values, ~gaps if whole.valid is None else whole.valid & ~gaps)


def _grown(mask: Mask, pixels: int) -> Mask:
    image = Image.fromarray(mask).convert("L")
    return np.asarray(np.asarray(image.filter(ImageFilter.BoxBlur(pixels))) > 0)
