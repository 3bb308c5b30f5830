"""Corrupted frames, as a failing camera or a cloud gives them."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from PIL import Image

Array = NDArray[Any]


def broken_frames(scenes: Sequence[Array], seed: int = 0) -> Iterator[tuple[str, Array]]:
    """One of each kind for each of these RGB scenes, and of its size."""
    random = np.random.default_rng(seed)
    for scene in scenes:
        height, width = scene.shape[:2]
        grain = random.normal(size=scene.shape)
        clouds = _clouds(random, height, width)
        kinds = {
            "dark": scene * random.uniform(0, 0.06) + grain * random.uniform(0, 3),
            "blank": random.uniform(-20, 275) + grain * random.uniform(0, 2),
            "one colour": np.broadcast_to(random.uniform(0, 255, 3), scene.shape),
            "cloud": random.uniform(170, 235) + random.uniform(5, 30) * clouds + (-4, 0, 6),
            "noise": random.uniform(0, 256, scene.shape),
            "grey noise": random.uniform(60, 190)
            + random.normal(0, random.uniform(15, 60), (height, width, 1)).repeat(3, axis=2),
            "noisy scene": scene + grain * random.uniform(60, 100),
        }
        for kind, frame in kinds.items():
            yield kind, frame.clip(0, 255).astype(np.uint8)


def _clouds(random: np.random.Generator, height: int, width: int) -> Array:
    """Fractal noise with a standard deviation of 1."""
    total = np.zeros((height, width, 1))
    for side in (2, 4, 8, 16, 32, 64):
        coarse = Image.fromarray(random.normal(size=(side, side)).astype(np.float32))
        total[..., 0] += np.asarray(coarse.resize((width, height), Image.Resampling.BICUBIC)) / side
    return np.asarray((total - total.mean()) / total.std())
