"""Keeping the test and validation images out of the unlabelled ones, by content and by place."""

from collections.abc import Sequence
from importlib.util import find_spec
from itertools import chain

import numpy as np
from numpy.typing import NDArray

from rsedge.datasets.chipping.naming import is_chip, origin_of
from rsedge.training.data.near_duplicates import duplicate_groups, thumbnail
from rsedge.training.self_training.pool import UnlabelledScene
from rsedge_runtime.datasets import Dataset, Scenes
from rsedge_runtime.imagery.preprocessing import Pixels
from rsedge_runtime.progress import log

Flags = NDArray[np.bool_]


def new_samples(
    samples: Sequence[UnlabelledScene], pixels: Pixels, dataset: Dataset, labelled: Sequence[Pixels]
) -> Flags:
    """Which are none of the dataset's. `labelled` are the pixels of its parts."""
    groups = duplicate_groups(np.stack([thumbnail(image) for image in chain(*labelled, pixels)]))
    trained, untrained, theirs = np.split(groups, [len(dataset.train), len(dataset.scenes)])
    held_out = dataset.val + dataset.test
    paths = {scene.path.resolve() for scene in held_out}
    leaks = np.array([sample.path.resolve() in paths for sample in samples])
    leaks |= np.isin(theirs, untrained)
    leaks |= _on_same_ground(samples, held_out)
    known = np.isin(theirs, trained) & ~leaks
    if leaks.any():
        log.info("Leaving out %d unlabelled scenes that show test or validation ones.", leaks.sum())
    if known.any():
        log.info("Leaving out %d unlabelled scenes that have labels after all.", known.sum())
    return np.asarray(~leaks & ~known)


def _on_same_ground(samples: Sequence[UnlabelledScene], held_out: Scenes) -> Flags:
    """A tile may show a part of a test image, and look quite unlike the whole."""
    is_cut = any(sample.window for sample in samples) or any(map(is_chip, held_out))
    if not is_cut or not find_spec("rasterio"):
        return np.zeros(len(samples), bool)
    import shapely

    from rsedge.datasets.footprints import footprints

    shapes = footprints([(x.path, None) for x in held_out] + [(x.path, x.window) for x in samples])
    ours = shapes[: len(held_out)]
    theirs = shapes[len(held_out) :]
    found = np.zeros(len(samples), bool)
    found[shapely.STRtree(ours).query(theirs, "intersects")[0]] = True
    # Of a raster with no place on Earth, a chip's name says where it was cut.
    origins = (origin_of(x) for x, shape in zip(held_out, ours, strict=True) if shape is None)
    unplaced = list(filter(None, origins))
    for index, sample in enumerate(samples):
        found[index] |= any(chip.overlaps(sample.path, sample.window) for chip in unplaced)
    return found
