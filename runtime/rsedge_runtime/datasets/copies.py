"""Files that are the same, under whichever names."""

import hashlib
from collections.abc import Iterable, Sequence
from contextlib import suppress
from pathlib import Path

from ..device.cores import usable_cores
from ..errors import RsedgeError
from ..imagery.failures import image_errors
from ..imagery.readers.base import read_bytes
from ..parallel import ordered_map
from ..progress import track
from .dataset import Scene, Scenes


def file_digest(path: Path) -> bytes:
    """Empty for one that can't be read, which is reported when the images are loaded."""
    with suppress(RsedgeError), image_errors(path):
        return hashlib.sha256(read_bytes(path)).digest()
    return b""


def without_copies(scenes: Sequence[Scene], of: Iterable[Scene], by_content: bool = True) -> Scenes:
    """Those that are none of the others."""
    others = {scene.path.resolve() for scene in of}
    left = tuple(scene for scene in scenes if scene.path.resolve() not in others)
    if not (by_content and left and others):
        return left
    paths = [*others, *(scene.path for scene in left)]
    digests = list(track(ordered_map(file_digest, paths, usable_cores()), "Hashing", len(paths)))
    seen = set(digests[: len(others)]) - {b""}
    return tuple(x for x, own in zip(left, digests[len(others) :], strict=True) if own not in seen)
