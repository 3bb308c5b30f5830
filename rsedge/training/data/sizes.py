"""How large images are, from their headers."""

from collections.abc import Iterator
from contextlib import suppress
from importlib.util import find_spec
from pathlib import Path

from rsedge_runtime import ImageError
from rsedge_runtime.datasets import Scenes
from rsedge_runtime.datasets.sampling import balanced_order
from rsedge_runtime.imagery.open import open_image
from rsedge_runtime.imagery.readers.base import Need

_MEASURED = 32
_PICTURES = (".jpg", ".jpeg", ".png", ".webp", ".bmp")


def usual_sizes(scenes: Scenes) -> Iterator[tuple[int, int]]:
    """Of a few of each class. One that can't be read is reported when it is loaded."""
    for scene in balanced_order(scenes)[:_MEASURED]:
        with suppress(ImageError):
            yield size_of(scene.path)


def size_of(path: Path) -> tuple[int, int]:
    """Height and width."""
    is_decoded_whole = path.suffix.lower() in _PICTURES or not find_spec("rasterio")
    with open_image(path, need=Need.COLOURS if is_decoded_whole else Need.WINDOWS) as view:
        return view.reader.height, view.reader.width
