"""Which of a video's frames are worth the work: those whose view has moved."""

from collections.abc import Callable, Iterable, Iterator

import numpy as np

from ...errors import ImageError
from ...flight.geotag import UnstatedError
from ...flight.pictures import Picture
from ...flight.pose import Shot
from ...progress import log

_STEP = 0.2  # of a footprint's shortest side, which leaves an overlap of 80%
_PATIENCE = 60  # frames whose tags lack a part of the pose, after which all are going to


def keyframes(frames: Iterable[Picture], shot_of: Callable[[Picture], Shot]) -> Iterator[Picture]:
    """The last frame is one too, if it adds anything. Raises ImageError if no frame has a pose."""
    taken: Shot | None = None
    waiting: Picture | None = None
    failure: tuple[Picture, ImageError] | None = None
    airborne = 0
    unstated = 0
    for frame in frames:
        try:
            shot = shot_of(frame)
        except ImageError as error:
            tag = frame.geotag
            is_flying = tag.position is not None and not tag.has_landed
            if is_flying:
                airborne += 1
            if is_flying or not airborne:
                failure = frame, error
            if is_flying and isinstance(error, UnstatedError):
                unstated += 1
            if taken is None and unstated >= _PATIENCE:
                raise
            continue
        change = np.inf if taken is None else _change(taken, shot)
        waiting = frame if _STEP / 4 < change < _STEP else None
        if change >= _STEP:
            taken = shot
            yield frame
    if failure is not None and taken is None:
        raise failure[1]
    if failure is not None and airborne:
        frame, why = failure
        log.warning(
            "%s: %d frames can't be placed, and are not in the map. At %g s, %s",
            *(frame.path or "The frames", airborne, frame.time or 0, why.reason),
        )
    if waiting is not None:
        yield waiting


def _change(before: Shot, after: Shot) -> float:
    """How far the footprint's corners have moved, as a share of its shortest side."""
    old = before.footprint()
    new = before.pose.frame.meters(after.pose.frame.degrees(after.footprint()))
    sides = np.linalg.norm(old - np.roll(old, 1, axis=0), axis=1)
    return float(np.linalg.norm(new - old, axis=1).mean() / max(sides.min(), 1.0))
