"""A run's images, each read once."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import compress
from pathlib import Path

import numpy as np

from rsedge.training.data.cache import cache_pixels, cached
from rsedge.training.self_training.pool import UnlabelledScene, choose_samples, read_samples
from rsedge.training.self_training.screening import new_samples
from rsedge_runtime import Preprocessing, RsedgeError
from rsedge_runtime.datasets import Dataset
from rsedge_runtime.imagery.preprocessing import Pixels


class ImageCache:
    """The test images too are read now, so that a bad one stops the run at no cost."""

    def __init__(self, dataset: Dataset, model: Preprocessing, size: int, scratch: Path) -> None:
        """`size` is that of the images from which training takes its crops."""
        scratch.mkdir(parents=True, exist_ok=True)
        self._dataset, self._scratch = dataset, scratch
        self._source = replace(model, height=size, width=size)
        self.train = cache_pixels(dataset.train, self._source, scratch)
        others = cache_pixels(dataset.val + dataset.test, model, scratch)
        self.val, self.test = others[: len(dataset.val)], others[len(dataset.val) :]
        self.samples: list[UnlabelledScene] = []
        self.unlabelled: list[Pixels] = []

    def add_unlabelled(self, files: Sequence[Path], seed: int) -> None:
        chosen = choose_samples(files, self._dataset.train, self._source.tile, seed)
        samples: list[UnlabelledScene] = []

        def with_data() -> Iterator[Pixels]:
            for pixels, sample in zip(read_samples(chosen, self._source), chosen, strict=True):
                if pixels is not None:
                    samples.append(sample)
                    yield pixels

        pixels, is_new = cached(with_data(), self._source, self._scratch), np.zeros(0, bool)
        if samples:
            is_new = new_samples(samples, pixels, self._dataset, (self.train, self.val, self.test))
        if not is_new.any():
            raise RsedgeError(
                "No unlabelled scene is left: each is a training, validation or test image, or has "
                "no data. Give `unlabelled` other imagery."
            )
        self.samples = list(compress(samples, is_new))
        self.unlabelled = list(compress(pixels, is_new))
