"""How long the `fast` recipe trains, and on how large images, unless it is told."""

import math
from contextlib import suppress

from rsedge.models.spec import ModelSpec
from rsedge_runtime import ImageError
from rsedge_runtime.datasets import Scenes
from rsedge_runtime.datasets.sampling import balanced_order
from rsedge_runtime.imagery.images import open_whole

# The images to see, and the least and most epochs.
_PRETRAINED, _FROM_SCRATCH = (25_000, 15, 60), (150_000, 30, 200)
_LEAST_SIZE, _MEASURED = 64, 32


def default_epochs(images: int, from_scratch: bool) -> int:
    seen, least, most = _FROM_SCRATCH if from_scratch else _PRETRAINED
    return min(max(round(seen / images), least), most)


def default_size(spec: ModelSpec, scenes: Scenes, tile: int | None, from_scratch: bool) -> int:
    """Enlarging adds no detail. It only suits the scale that pretrained filters are used to."""
    usual = spec.preprocessing.height
    enough = 2 * tile if tile else _longest_side(scenes) if from_scratch else None
    if spec.fixed_size or not enough:
        return usual
    return min(usual, max(32 * math.ceil(enough / 32), _LEAST_SIZE))


def _longest_side(scenes: Scenes) -> int:
    sides = [0]
    for scene in balanced_order(scenes)[:_MEASURED]:
        with suppress(ImageError), open_whole(scene.path) as reader:  # reported on loading
            sides += reader.height, reader.width
    return max(sides)
