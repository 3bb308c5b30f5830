"""Labelled scenes, laid side by side as one landscape."""

from itertools import cycle

import numpy as np
from PIL import Image

from rsedge_runtime import Preprocessing
from rsedge_runtime.datasets import Scenes, class_names

_ROWS = 9
_COLUMNS = 16
_REGIONS = 12


def patchwork(scenes: Scenes, preprocessing: Preprocessing) -> Image.Image:
    """Each tile is a scene of the class whose region has the nearest centre."""
    supplies = [cycle([s.path for s in scenes if s.label == name]) for name in class_names(scenes)]
    centres = np.random.default_rng(0).random((_REGIONS, 2)) * (_ROWS, _COLUMNS)
    image = Image.new("RGB", (_COLUMNS * preprocessing.width, _ROWS * preprocessing.height))
    for row, column in np.ndindex(_ROWS, _COLUMNS):
        region = int(np.hypot(*(centres - (row, column)).T).argmin())
        tile = Image.fromarray(preprocessing.prepare(next(supplies[region % len(supplies)])))
        image.paste(tile, (column * tile.width, row * tile.height))
    return image
