"""A map as a picture: the raster, tinted by class, beside a legend."""

import json
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from PIL import Image, PngImagePlugin

from ...imagery.readers.base import Mask
from ..colours import class_colours
from ..provenance import describe, tags_of
from ..scene_map import NO_DATA
from ..tiles.grid import Grid
from .legend import draw_caption, draw_legend
from .placed_map import PlacedMap

_LONGEST = 2048
_SHORTEST = 640
_TINT = 0.45


def write_overlay(path: Path, placed: PlacedMap) -> None:
    result, grid = placed.result, placed.grid
    picture, valid = placed.backdrop(_LONGEST) if placed.backdrop else _blank(grid)
    zoom = -(-_SHORTEST // max(valid.shape))
    picture = picture.repeat(zoom, 0).repeat(zoom, 1)
    valid = valid.repeat(zoom, 0).repeat(zoom, 1)
    cells = np.ix_(grid.rows.cells_under(len(valid)), grid.columns.cells_under(valid.shape[1]))
    labels = result.labels[cells]
    colours = class_colours(len(result.classes))
    tint = Image.fromarray(np.array(colours, np.uint8)[labels])
    scene = Image.blend(Image.fromarray(picture), tint, _TINT if placed.backdrop else 1)
    scene.paste(Image.fromarray(picture), mask=Image.fromarray(labels == NO_DATA))
    scene.paste("white", mask=Image.fromarray(~valid))

    legend = draw_legend(result, colours, line=max(max(valid.shape) // 36, 22))
    lines = describe(result.provenance)
    caption = draw_caption(lines, line=max(max(valid.shape) // 64, 18))
    height = max(scene.height, legend.height)
    width = max(scene.width + legend.width, caption.width)
    page = Image.new("RGB", (width, height + caption.height), "white")
    page.paste(scene)
    page.paste(legend, (scene.width, 0))
    page.paste(caption, (0, height))
    texts = {"classes": json.dumps(result.classes), "Description": "; ".join(lines)}
    tags = PngImagePlugin.PngInfo()
    for key, text in (texts | tags_of(result.provenance)).items():
        tags.add_text(key, text)
    page.save(path, "PNG", compress_level=3, pnginfo=tags)


def _blank(grid: Grid) -> tuple[NDArray[np.uint8], Mask]:
    sides = grid.rows.length, grid.columns.length
    height, width = (max(round(side * min(_LONGEST / max(sides), 1)), 1) for side in sides)
    return np.full((height, width, 3), 255, np.uint8), np.ones((height, width), bool)
