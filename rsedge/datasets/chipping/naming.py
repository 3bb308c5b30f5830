"""A chip's file name says which labels it lies on, so that a split knows, wherever it is moved."""

import hashlib
import math
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from rsedge_runtime.datasets import Scene
from rsedge_runtime.datasets.dataset import PARTS
from rsedge_runtime.imagery.readers.base import Window
from rsedge_runtime.progress import log
from rsedge_runtime.storage.locations import Location

SUMMARY = "chips.json"
MOST_SOURCES = 8
_MOST_NAME_BYTES = 120
_RESERVED = re.compile(r"con|prn|aux|nul|com\d|lpt\d|__macosx|@eadir|\$recycle\.bin|chips\.json")
_NAMESAKE = re.compile(r"-[0-9a-f]{6}$")
_NAME = re.compile(r"\.r(\d+)c(\d+)\.(\d+)x(\d+)(?:\.([0-9a-f]{8}(?:-[0-9a-f]{8})*))?\.tif$")


@dataclass(frozen=True)
class Origin:
    """Where a chip was cut."""

    raster: str
    window: Window

    def overlaps(self, raster: Path, window: Window | None) -> bool:
        """Rasters of one name can't be told apart."""
        ends = zip(self.window, window or self.window, strict=True)
        meets = all(ours[0] < theirs[1] and theirs[0] < ours[1] for ours, theirs in ends)
        return meets and raster_name(raster) in (self.raster, _NAMESAKE.sub("", self.raster))


def folder_name(name: str) -> str:
    """One that stays inside its parent on any system, and that training takes for a class."""
    plain = "".join(x if x.isprintable() and x not in '/\\:*?"<>|' else "_" for x in name)
    plain = plain.encode(errors="replace")[:_MOST_NAME_BYTES].decode(errors="ignore").strip()
    plain = re.sub(r"^\.|\.$", "_", plain) or "_"
    is_taken = plain.casefold() in PARTS or _RESERVED.fullmatch(plain.casefold())
    return f"{plain}_" if is_taken else plain


def raster_name(raster: object) -> str:
    return folder_name(Path(str(raster)).stem[:40].encode()[:80].decode(errors="ignore"))


def by_name(rasters: Sequence[Location]) -> dict[str, Location]:
    """Rasters of one name in several folders keep their chips apart."""
    named = {}
    taken = set[str]()
    for raster in rasters:
        name = raster_name(raster)
        digest = ascii(raster)
        while name.casefold() in taken:
            digest = hashlib.sha256(digest.encode()).hexdigest()
            name = f"{raster_name(raster)}-{digest[:6]}"
        taken.add(name.casefold())
        named[name] = raster
    return named


def origin_of(scene: Scene) -> Origin | None:
    return origin_in(scene.path.name)


def origin_in(file: str) -> Origin | None:
    if (found := _NAME.search(file)) is None:
        return None
    row, column, width, height = map(int, found.groups()[:4])
    return Origin(file[: found.start()], ((row, row + height), (column, column + width)))


def chip_name(
    raster: str, row: int, column: int, size: Sequence[int], sources: Sequence[str]
) -> str:
    """`sources` are the keys of its polygons or points, the main one first."""
    keys = f".{'-'.join(sources[:MOST_SOURCES])}" if sources else ""
    return f"{raster}.r{row}c{column}.{size[1]}x{size[0]}{keys}.tif"


def is_chip(scene: Scene) -> bool:
    return _NAME.search(scene.path.name) is not None


def are_chips(scenes: Sequence[Scene]) -> bool:
    return any(map(is_chip, scenes))


def sources_of(scene: Scene) -> list[str]:
    return keys_in(scene.path.name)


def keys_in(file: str) -> list[str]:
    found = _NAME.search(file)
    return found[5].split("-") if found and found[5] else []


def tile_of(scenes: Sequence[Scene]) -> int | None:
    """The side in pixels that most chips have, unless most of the scenes are other images.

    A chip that is not square counts as the square of its area.
    """
    found = filter(None, (_NAME.search(scene.path.name) for scene in scenes))
    sides = Counter(round(math.sqrt(int(each[3]) * int(each[4]))) for each in found)
    if 2 * sides.total() <= len(scenes):
        return None
    side = max(sorted(sides), key=sides.__getitem__)
    if len(sides) > 1:
        log.info("The chips differ in size. A map's tile will be %d px, as most of them are.", side)
    return side or None
