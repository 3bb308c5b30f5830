"""Pictures that are in a dataset twice, under whichever names and in whichever formats."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from itertools import chain

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from rsedge_runtime.datasets import Dataset, Scene
from rsedge_runtime.errors import listing
from rsedge_runtime.imagery.preprocessing import Pixels
from rsedge_runtime.progress import log

_SIDE, _COARSE = 16, 4
_ALIKE = 0.1  # of the difference between a thumbnail's neighbouring pixels


def report_copies(dataset: Dataset, pixels: Iterable[Pixels]) -> int:
    """`pixels` are those of `dataset.scenes`. Returns how many test images also train."""
    scenes, trained, tested = dataset.scenes, set(dataset.train), set(dataset.test)
    leaked: dict[Scene, Scene] = {}
    mislabelled = []
    for group in copies(np.stack([thumbnail(image) for image in pixels])):
        members = [scenes[index] for index in group]
        if source := next((scene for scene in members if scene in trained), None):
            leaked |= {scene: source for scene in members if scene not in trained}
        if other := next((x for x in members if x.label != members[0].label), None):
            mislabelled.append(f"{_name(members[0])} and {_name(other)}")
    for noun, part in (("test", tested), ("validation", set(dataset.val))):
        if pairs := [f"{_name(x)} is {_name(source)}" for x, source in leaked.items() if x in part]:
            log.warning(
                "%d of the %d %s images are the same picture as a training image, which flatters "
                "the result: %s. Remove one of each pair.",
                *(len(pairs), len(part), noun, listing(pairs, 3, "; ")),
            )
    if mislabelled:
        log.warning(
            "The same picture has different labels in %d cases: %s. Mend or remove one of each.",
            *(len(mislabelled), listing(mislabelled, 3, "; ")),
        )
    return len(leaked.keys() & tested)


def copies(thumbnails: NDArray[np.float32]) -> Iterator[list[int]]:
    """The groups of those that differ by far less than their own detail."""
    alike = defaultdict(list)
    for index, each in enumerate(thumbnails):  # or many blank ones would take quadratic time
        alike[each.tobytes()].append(index)
    groups = list(alike.values())
    unique = thumbnails[[group[0] for group in groups]]
    reach = _ALIKE * np.sqrt((np.diff(unique, axis=1) ** 2).mean(axis=(1, 2, 3)))
    # Block means differ by no more than the pixels do, so they find the few that may be alike.
    blocks = _block_means(unique, _COARSE).reshape(len(unique), -1)
    candidates = KDTree(blocks).query_ball_point(blocks, reach * np.sqrt(blocks.shape[1]))
    taken = set[int]()
    for index, near in enumerate(candidates):
        if index not in taken:
            differences = np.sqrt(((unique[near] - unique[index]) ** 2).mean(axis=(1, 2, 3)))
            same = {x for x, far in zip(near, differences, strict=True) if far <= reach[index]}
            members = sorted(chain.from_iterable(groups[x] for x in same - taken))
            taken |= same
            if len(members) > 1:
                yield members


def thumbnail(image: Pixels) -> NDArray[np.float32]:
    bands = np.unique(np.linspace(0, image.shape[2] - 1, 3).astype(int))
    return np.asarray(_block_means(image[None][..., bands], _SIDE)[0])


def _block_means(images: Pixels, side: int) -> NDArray[np.float32]:
    for axis in (1, 2):
        edges = np.arange(side + 1) * images.shape[axis] // side
        sizes = np.expand_dims(np.diff(edges), [x for x in range(4) if x != axis])
        images = np.add.reduceat(images, edges[:-1], axis, np.float32) / sizes.astype(np.float32)
    return images


def _name(scene: Scene) -> str:
    return "/".join(scene.path.parts[-3:])
