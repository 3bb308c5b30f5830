"""A small synthetic land-cover set, drawn by code, for the demo."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
from numpy.random import Generator
from PIL import Image, ImageDraw, ImageFilter

SIZE = 64
_CANVAS = 2 * SIZE  # drawn larger, so that it can be turned

Colour = tuple[int, int, int]
_GRASS = (96, 128, 72)
_SOIL = (150, 126, 92)
_LEAVES = (48, 88, 52)
_WATER = (52, 92, 112)
_SAND = (190, 170, 130)
_ASPHALT = (104, 104, 108)
_ROOF = (168, 112, 96)


def generate(folder: Path, per_class: int, seed: int = 0) -> None:
    """Write a folder of JPEGs for each class."""
    for index, (name, paint) in enumerate(_PAINTERS.items()):
        (folder / name).mkdir(parents=True, exist_ok=True)
        for number in range(per_class):
            scene = _scene(paint, np.random.default_rng([seed, index, number]))
            scene.save(folder / _file_name(name, number), quality=90)


def file_names(per_class: int) -> list[str]:
    """What `generate` writes, by their paths in its folder."""
    return [_file_name(name, number) for name in _PAINTERS for number in range(per_class)]


def _file_name(name: str, number: int) -> str:
    return f"{name}/{name}_{number:03}.jpg"


def _scene(paint: Callable[[ImageDraw.ImageDraw, Generator], None], rng: Generator) -> Image.Image:
    # Most classes share their ground, so that colour alone doesn't tell them apart.
    canvas = Image.new("RGB", (_CANVAS, _CANVAS), _vary((_GRASS, _SOIL)[rng.integers(2)], rng))
    paint(ImageDraw.Draw(canvas), rng)
    turned = canvas.rotate(rng.uniform(0, 360), Image.Resampling.BILINEAR)
    tile = turned.crop((20, 20, _CANVAS - 20, _CANVAS - 20)).resize((SIZE, SIZE))
    pixels = np.asarray(tile.filter(ImageFilter.GaussianBlur(rng.uniform(0, 0.6))))
    lit = pixels * rng.uniform(0.75, 1.25) + rng.normal(0, 4, pixels.shape)
    return Image.fromarray(lit.clip(0, 255).astype(np.uint8))


def _vary(colour: Colour, rng: Generator) -> tuple[int, ...]:
    return tuple(int(value) for value in np.array(colour) + rng.normal(0, 6, 3) + rng.normal(0, 9))


def _desert(draw: ImageDraw.ImageDraw, rng: Generator) -> None:
    draw.rectangle((0, 0, _CANVAS, _CANVAS), _vary(_SAND, rng))
    for y in range(0, _CANVAS, int(rng.integers(8, 16))):
        phase = rng.uniform(0, 2)
        draw.line(
            [(x, y + 3 * np.sin(x / 9 + phase)) for x in range(_CANVAS)], _vary(_SOIL, rng), 2
        )


def _farmland(draw: ImageDraw.ImageDraw, rng: Generator) -> None:
    x = 0
    while x < _CANVAS:
        width = int(rng.integers(8, 24))
        crop = (_GRASS, _SOIL, _SAND, _LEAVES)[rng.integers(4)]
        draw.rectangle((x, -1, x + width, _CANVAS), _vary(crop, rng), outline=_LEAVES)
        x += width


def _forest(draw: ImageDraw.ImageDraw, rng: Generator) -> None:
    for x, y in rng.uniform(0, _CANVAS, (rng.integers(150, 400), 2)):
        radius = rng.uniform(2.5, 6)
        draw.ellipse((x - radius, y - radius, x + radius, y + radius), _vary(_LEAVES, rng))


def _highway(draw: ImageDraw.ImageDraw, rng: Generator) -> None:
    y = rng.uniform(45, _CANVAS - 45)
    draw.line((0, y, _CANVAS, y), _vary(_ASPHALT, rng), int(rng.integers(16, 28)))
    for x in range(0, _CANVAS, 14):
        draw.line((x, y, x + 8, y), "white", 2)


def _residential(draw: ImageDraw.ImageDraw, rng: Generator) -> None:
    step = int(rng.integers(14, 22))
    for y in range(0, _CANVAS, step):
        draw.line((0, y - 3, _CANVAS, y - 3), _ASPHALT, 3)
        for x in range(0, _CANVAS, step):
            if rng.random() < 0.85:
                roof = _vary((_ROOF, _SAND)[rng.integers(2)], rng)
                draw.rectangle((x, y, x + 0.6 * step, y + 0.55 * step), roof, outline=(50, 50, 50))


def _river(draw: ImageDraw.ImageDraw, rng: Generator) -> None:
    y = rng.uniform(50, _CANVAS - 50)
    bend = rng.uniform(6, 16)
    phase = rng.uniform(0, 2 * np.pi)
    colour = _vary(_WATER, rng)
    radius = rng.uniform(6, 13)
    for x in range(_CANVAS):
        middle = y + bend * np.sin(x / 16 + phase)
        draw.ellipse((x - radius, middle - radius, x + radius, middle + radius), colour)


_PAINTERS = {
    "desert": _desert,
    "farmland": _farmland,
    "forest": _forest,
    "highway": _highway,
    "residential": _residential,
    "river": _river,
}
CLASSES = tuple(_PAINTERS)
