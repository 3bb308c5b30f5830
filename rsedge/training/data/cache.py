"""The image cache: scenes decoded once for all epochs."""

import tempfile
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np

from rsedge_runtime import Preprocessing
from rsedge_runtime.datasets import Scene
from rsedge_runtime.datasets.loading import prepare_scenes
from rsedge_runtime.imagery.preprocessing import Pixels


def cache_pixels(scenes: Sequence[Scene], preprocessing: Preprocessing, folder: Path) -> Pixels:
    return cached(prepare_scenes(scenes, preprocessing), preprocessing, folder)


def cached(images: Iterable[Pixels], preprocessing: Preprocessing, folder: Path) -> Pixels:
    """An NHWC array backed by a nameless file, so that the data need not fit in memory."""
    with tempfile.TemporaryFile(dir=folder) as file:
        # Written, not assigned through the map: that would turn a full disk into a crash.
        sizes = [file.write(np.ascontiguousarray(pixels).data) for pixels in images]
        file.flush()
        shape = len(sizes), *preprocessing.shape
        return np.memmap(file, preprocessing.dtype, "r", shape=shape) if sizes else np.zeros(shape)
