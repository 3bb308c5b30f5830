"""Which of a video's frames are worth the work: those whose view has moved."""

from collections.abc import Callable, Iterable, Iterator

import numpy as np

from ...errors import ImageError
from ...flight.pictures import Picture
from ...flight.pose import Shot

_STEP = 0.2  # of a footprint's shortest side, which leaves an overlap of 80%
_PATIENCE = 60  # frames in the air without a pose, after which none is going to have one


def keyframes(frames: Iterable[Picture], shot_of: Callable[[Picture], Shot]) -> Iterator[Picture]:
    """The last frame is one too, if it adds anything. Raises ImageError if no frame has a pose."""
    taken: Shot | None = None
    waiting: Picture | None = None
    failure: ImageError | None = None
    airborne = 0
    for frame in frames:
        try:
            shot = shot_of(frame)
        except ImageError as error:
            tag = frame.geotag
            is_flying = tag.position is not None and (tag.height is None or tag.height > 0)
            if is_flying:
                airborne += 1
            if is_flying or not airborne:
                failure = error
            if taken is None and airborne >= _PATIENCE:
                raise
            continue
        change = np.inf if taken is None else _change(taken, shot)
        waiting = frame if _STEP / 4 < change < _STEP else None
        if change >= _STEP:
            taken = shot
            yield frame
    if taken is None and failure is not None:
        raise failure
    if waiting is not None:
        yield waiting


def _change(before: Shot, after: Shot) -> float:
    """How far the footprint's corners have moved, as a share of its shortest side."""
    old = before.footprint()
    new = before.pose.frame.meters(after.pose.frame.degrees(after.footprint()))
    sides = np.linalg.norm(old - np.roll(old, 1, axis=0), axis=1)
    return float(np.linalg.norm(new - old, axis=1).mean() / max(sides.min(), 1.0))
