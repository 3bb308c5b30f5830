"""Frames as a failing camera or a cloud gives them, which a model should mark as unknown."""

import numpy as np
from numpy.typing import NDArray
from PIL import Image

from ..preprocessing import Pixels

Floats = NDArray[np.float32]

KINDS = 5
_EACH = 24


def corrupted_frames(scenes: Pixels) -> Pixels:
    """Like these scenes in shape and type. The kinds take turns."""
    random = np.random.default_rng(0)
    shape = scenes.shape[1:]
    is_8_bit = scenes.dtype == np.uint8
    black, white = (0, 255) if is_8_bit else (scenes.min(), scenes.max())
    span = max(float(white - black), 1e-6)
    uniform = random.uniform

    def grain() -> Floats:
        """In grey or colour. A resize smooths a sensor's noise, or spreads it over more pixels."""
        zoom = 2 ** uniform(-0.5, 1)
        is_grey = random.random() < 0.5
        rows, columns = (max(round(side * zoom), 2) for side in shape[:2])
        planes = [_field(random, rows, columns, shape) for _ in range(1 if is_grey else shape[2])]
        return np.stack(planes, axis=2)

    def overcast() -> Floats:
        return clouds(random, shape, slope=uniform(0.7, 2))

    frames = np.empty((_EACH, KINDS, *shape), scenes.dtype)
    for index in range(_EACH):
        scene = (scenes[index % len(scenes)] - black) / span
        tint = uniform(-1, 1, shape[2])
        kinds = (
            scene * uniform(0, 0.1) + grain() * uniform(0, 0.02),
            uniform(-0.1, 1.1) + tint * uniform(0, 0.5) + grain() * max(uniform(-0.01, 0.01), 0),
            uniform(0.6, 0.95) + tint * 0.03 + overcast() * uniform(0.02, 0.18),
            uniform(0.15, 0.85) + grain() * 2 ** uniform(-5, -1.5),
            scene + grain() * uniform(0.2, 0.5),
        )
        for kind, shares in enumerate(kinds):
            frames[index, kind] = black + span * shares.clip(0, 1) + (0.5 if is_8_bit else 0.0)
    return frames.reshape(-1, *shape)


def clouds(random: np.random.Generator, shape: tuple[int, ...], slope: float) -> Floats:
    """One band of fractal noise with a standard deviation of 1. A steeper slope is smoother."""
    sides = 2 ** np.arange(1, 7)
    total = sum(_field(random, side, side, shape) / side**slope for side in sides.tolist())
    return np.asarray(total / np.std(total))[:, :, None]


def _field(random: np.random.Generator, rows: int, columns: int, shape: tuple[int, ...]) -> Floats:
    """Random values on a grid, resized to `shape`, with a standard deviation of 1."""
    grid = Image.fromarray(random.normal(size=(rows, columns)).astype(np.float32))
    smooth = Image.Resampling.BICUBIC if rows < shape[0] else Image.Resampling.BILINEAR
    field = np.asarray(grid.resize((shape[1], shape[0]), smooth))
    return np.asarray((field - field.mean()) / max(field.std(), 1e-6))
