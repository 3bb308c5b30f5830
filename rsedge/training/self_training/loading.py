"""The unlabelled images of a run, read into its image cache."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import compress
from pathlib import Path

import numpy as np

from rsedge.training.data.image_cache import ImageCache
from rsedge.training.self_training.pool import (
    UnlabelledScene,
    choose_samples,
    read_samples,
    scenes_among,
)
from rsedge.training.self_training.screening import new_samples
from rsedge_runtime import RsedgeError
from rsedge_runtime.imagery.preprocessing import Pixels


@dataclass(frozen=True)
class UnlabelledImages:
    samples: Sequence[UnlabelledScene] = ()
    pixels: Sequence[Pixels] = ()


def load_unlabelled(files: Sequence[Path], cache: ImageCache, seed: int) -> UnlabelledImages:
    """Those that have data, and that are none of the labelled scenes."""
    preprocessing = cache.for_training
    scenes = scenes_among(files, preprocessing)
    chosen = choose_samples(scenes, cache.dataset.train, cache.model, seed)
    samples: list[UnlabelledScene] = []

    def with_data() -> Iterator[Pixels]:
        for pixels, sample in zip(read_samples(chosen, preprocessing), chosen, strict=True):
            if pixels is not None:
                samples.append(sample)
                yield pixels

    pixels = cache.store(with_data(), preprocessing)
    is_new = np.zeros(0, bool)
    if samples:
        is_new = new_samples(samples, pixels, cache.dataset, (cache.train, cache.val, cache.test))
    if not is_new.any():
        raise RsedgeError(
            "No unlabelled scene is left: each is a training, validation or test image, or has "
            "no data. Give `unlabelled` other imagery."
        )
    return UnlabelledImages(
        samples=list(compress(samples, is_new)), pixels=list(compress(pixels, is_new))
    )
