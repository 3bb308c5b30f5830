"""The image cache: a run's scenes, decoded once for all epochs."""

import tempfile
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

import numpy as np

from rsedge_runtime import Preprocessing
from rsedge_runtime.datasets import Dataset
from rsedge_runtime.datasets.loading import prepare_scenes
from rsedge_runtime.imagery.matching.ground import on_any_ground
from rsedge_runtime.imagery.preprocessing import Pixels


class ImageCache:
    """The test images too are read now, so that a bad one stops the run at no cost."""

    def __init__(self, dataset: Dataset, model: Preprocessing, size: int, scratch: Path) -> None:
        """`size` is that of the images from which training takes its crops."""
        scratch.mkdir(parents=True, exist_ok=True)
        self.model = model  # with its ground size
        model = on_any_ground(model)
        self._scratch = scratch
        self.dataset = dataset
        self.for_training = replace(model, height=size, width=size)
        self.train = self.store(prepare_scenes(dataset.train, self.for_training), self.for_training)
        held_out = self.store(prepare_scenes(dataset.val + dataset.test, model), model)
        self.val = held_out[: len(dataset.val)]
        self.test = held_out[len(dataset.val) :]

    def store(self, images: Iterable[Pixels], preprocessing: Preprocessing) -> Pixels:
        """An NHWC array backed by a nameless file, so that the data need not fit in memory."""
        with tempfile.TemporaryFile(dir=self._scratch) as file:
            # Written, not assigned through the map: that would turn a full disk into a crash.
            sizes = [file.write(np.ascontiguousarray(pixels).data) for pixels in images]
            file.flush()
            shape = len(sizes), *preprocessing.shape
            if not sizes:
                return np.zeros(shape)
            return np.memmap(file, preprocessing.dtype, "r", shape=shape)
