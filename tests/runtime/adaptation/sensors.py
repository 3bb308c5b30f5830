"""Scenes from another sensor than that of the fixtures, and of a class that they lack."""

import numpy as np
from PIL import Image

NEW_CLASS = "quarry"


def as_seen(file):
    """With red and blue changed over, and some haze."""
    pixels = np.asarray(Image.open(file), np.float32)[:, :, ::-1]
    return (0.8 * pixels + 40).astype(np.uint8)


def quarry(number):
    random = np.random.default_rng(number)
    rows, columns = np.mgrid[:64, :64] - random.uniform(10, 54, (2, 1, 1))
    terraces = np.sin(np.hypot(rows, columns) / random.uniform(1.5, 2.5))[:, :, None]
    levels = (200, 90, 190) + 45 * terraces + random.normal(0, 6, (64, 64, 3))
    return levels.clip(0, 255).astype(np.uint8)


def write_labelled(scenes, folder, numbers=range(5), with_new_class=True):
    """So many of each class of `scenes`, as the other sensor sees them."""
    images = {x.name: [as_seen(sorted(x.iterdir())[n]) for n in numbers] for x in scenes.iterdir()}
    if with_new_class:
        images[NEW_CLASS] = list(map(quarry, numbers))
    for name, each in images.items():
        (folder / name).mkdir(parents=True)
        for number, pixels in zip(numbers, each, strict=True):
            Image.fromarray(pixels).save(folder / name / f"{name}_{number:03}.png")
    return folder
