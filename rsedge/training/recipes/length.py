"""How long the `fast` recipe trains, and on how large images, unless it is told."""

import math

from rsedge.training.data.sizes import usual_sizes
from rsedge_runtime.datasets import Scenes
from rsedge_runtime.progress import log

# The images to see, and the least and most epochs.
_PRETRAINED = (25_000, 15, 60)
_FROM_SCRATCH = (150_000, 30, 200)
_LEAST_SIZE = 64
_MOST_ENLARGEMENT = 2


def default_epochs(images: int, from_scratch: bool) -> int:
    seen, least, most = _FROM_SCRATCH if from_scratch else _PRETRAINED
    return min(max(round(seen / images), least), most)


def default_size(model_size: int, scenes: Scenes, tile: int | None, is_pretrained: bool) -> int:
    """Enlarging adds no detail. It only suits the scale that pretrained filters are used to."""
    enough = tile or _side_of(scenes) or model_size
    if tile or is_pretrained:
        enough *= _MOST_ENLARGEMENT
    return min(model_size, max(32 * math.ceil(enough / 32), _LEAST_SIZE))


def explain_size(size: int, model_size: int, scenes: Scenes) -> None:
    """Say what the other choices would cost, where small images leave a choice."""
    side = _side_of(scenes) or model_size
    own_size = max(32 * math.ceil(side / 32), _LEAST_SIZE)
    others = []
    if own_size < size:
        share = (own_size / size) ** 2
        others.append(
            f"`image_size={own_size}` takes {share:.0%} of the time, and is less accurate."
        )
    if size < model_size:
        factor = (model_size / size) ** 2
        others.append(
            f"`image_size={model_size}` takes {factor:.1f} times as long to train and to run, and "
            "may be a little more accurate."
        )
    if others:
        log.info("The images are %d px, so the network takes %d. %s", side, size, " ".join(others))


def _side_of(scenes: Scenes) -> int | None:
    return max(map(max, usual_sizes(scenes)), default=None)
