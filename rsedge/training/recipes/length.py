"""How long the `fast` recipe trains, and on how large images, unless it is told."""

import math

from rsedge.training.data.sizes import usual_sizes
from rsedge_runtime.datasets import Scenes

# The images to see, and the least and most epochs.
_PRETRAINED = (25_000, 15, 60)
_FROM_SCRATCH = (150_000, 30, 200)
_LEAST_SIZE = 64


def default_epochs(images: int, from_scratch: bool) -> int:
    seen, least, most = _FROM_SCRATCH if from_scratch else _PRETRAINED
    return min(max(round(seen / images), least), most)


def default_size(model_size: int, scenes: Scenes, tile: int | None, enlarges: bool) -> int:
    """Enlarging adds no detail. It only suits the scale that pretrained filters are used to."""
    if not tile and enlarges:
        return model_size
    enough = 2 * tile if tile else max(map(max, usual_sizes(scenes)), default=model_size)
    return min(model_size, max(32 * math.ceil(enough / 32), _LEAST_SIZE))
