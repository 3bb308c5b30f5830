"""One look at a watched folder: which scenes have become whole since the last."""

import stat
import time
from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from contextlib import suppress
from pathlib import Path

from ..errors import RsedgeError
from ..imagery.finding import IMAGE_SUFFIXES, VIDEO_SUFFIXES, without_twins
from ..imagery.products import BAND_SUFFIXES, METADATA_SUFFIXES
from ..imagery.products.search import absolute, delivery_of
from ..storage.files import list_files
from .wholeness import is_being_written, looks_whole

# The seconds for which a file must stay unchanged, by whether it looks whole. One that never does
# is damaged or unusual, and is taken in the end so that it gets a result or an error.
QUIET_SECONDS = {True: 1.0, None: 5.0, False: 30.0}
# For all of a product's files, as nothing says how many are to come, by whether it has its anchor.
PRODUCT_SECONDS = {True: 5.0, False: 30.0}

_SCENE_SUFFIXES = {*IMAGE_SUFFIXES, *VIDEO_SUFFIXES} - {".lrf", ".lrv"}  # without cameras' proxies
_SUFFIXES = {*_SCENE_SUFFIXES, *METADATA_SUFFIXES}
_SIDE_SUFFIXES = (".srt", ".ass", ".ssa", ".vtt")  # a card is copied by name, so they land last

# A scene's path in the folder, the size of its files, and when the last of them was modified.
Version = tuple[str, int, int]


class Scanner:
    """`keep_photos` is as in `without_twins`. Without it, a capture and its photo both come."""

    def __init__(
        self, folder: Path, outputs: Collection[Path] = (), keep_photos: bool | None = None
    ) -> None:
        self._folder = folder
        self._outputs = {path.resolve() for path in outputs}
        self._keep_photos = keep_photos
        self._taken: dict[Path, Version] = {}
        # Since when each file has been as it is, as the last scan and this one have found.
        self._waited: dict[Version, float] = {}
        self._waiting: dict[Version, float] = {}

    def scan(self) -> dict[Path, Version]:
        self._waited = self._waiting
        self._waiting = {}
        files = list(self._files())
        new = self._new(files)
        landed: dict[Path, Version] = {}
        seen = set[Path]()
        # Bands go first, as only they tell which pictures are their product's previews.
        for path in sorted(self._ready(new, files), key=_cannot_be_band):
            if path not in seen:
                with suppress(OSError):  # it has just been moved
                    landed |= self._take(path, new[path], seen)
        if not landed or self._keep_photos is None:
            return landed
        photos = filter(_cannot_be_band, self._taken)
        kept = set(without_twins([*landed, *new, *photos], self._keep_photos))
        return {path: version for path, version in landed.items() if path in kept}

    def _files(self) -> Iterator[Path]:
        try:
            yield from list_files(self._folder, [])
        except PermissionError:
            raise
        except OSError:  # a folder has just been moved, or its disk is away
            return

    def _new(self, files: Sequence[Path]) -> dict[Path, Version]:
        versions = ((x, self._version(x)) for x in files if x.suffix.lower() in _SUFFIXES)
        return {path: x for path, x in versions if x and self._taken.get(path) != x}

    def _ready(self, new: dict[Path, Version], files: Sequence[Path]) -> Iterator[Path]:
        sides = defaultdict(list)
        for path in files:
            if path.suffix.lower() in _SIDE_SUFFIXES:
                sides[path.parent, path.stem.lower()].append(path)
        for path, version in new.items():
            quiet = self._quiet_seconds(version)
            names = path.stem.lower(), path.name.lower()
            with suppress(OSError):
                if any(self._is_landing(x) for name in names for x in sides[path.parent, name]):
                    continue
                if _is_ready(path, quiet) and self._version(path) == version:
                    yield path

    def _take(self, path: Path, version: Version, seen: set[Path]) -> dict[Path, Version]:
        """The scene of a whole file, unless it has to wait. Its other files are added to `seen`."""
        anchor, parts = _product_of(path, self._folder)
        versions = {part: x for part in parts if (x := self._version(part))}
        quiet = {part: self._quiet_seconds(x) for part, x in versions.items()}
        seen.update(parts if anchor else ())
        least = PRODUCT_SECONDS[anchor is not None]
        if not all(x >= least and _is_ready(part, x) for part, x in quiet.items()):
            return {}
        if anchor is None:
            self._taken[path] = version
            is_scene = (
                path.suffix.lower() in _SCENE_SUFFIXES and path.resolve() not in self._outputs
            )
            return {path: version} if is_scene else {}
        self._taken |= versions
        size = sum(x[1] for x in versions.values())
        modified = max((x[2] for x in versions.values()), default=0)
        return {anchor: (anchor.relative_to(self._folder).as_posix(), size, modified)}

    def _is_landing(self, side: Path) -> bool:
        if (version := self._version(side)) is None:
            return False
        return self._quiet_seconds(version) < QUIET_SECONDS[True] or is_being_written(side)

    def _quiet_seconds(self, version: Version) -> float:
        since = self._waiting.setdefault(version, self._waited.get(version, time.monotonic()))
        return time.monotonic() - since

    def _version(self, path: Path) -> Version | None:
        try:
            status = path.stat()
        except OSError:
            return None
        if not stat.S_ISREG(status.st_mode):
            return None
        return path.relative_to(self._folder).as_posix(), status.st_size, status.st_mtime_ns


def _product_of(path: Path, folder: Path) -> tuple[Path | None, list[Path]]:
    """The file that stands for a product or a capture, if there is one yet, and all its files."""
    try:
        delivery = delivery_of(path)
    except RsedgeError:  # it is reported when the file is opened
        delivery = None
    if delivery is None:
        return None, []
    root = absolute(folder)
    parts = {x: folder / x.relative_to(root) for x in delivery.files if x.is_relative_to(root)}
    anchor = parts.get(delivery.anchor) if delivery.anchor else None
    return anchor, list(parts.values())


def _cannot_be_band(path: Path) -> bool:
    return not path.name.lower().endswith(BAND_SUFFIXES)


def _is_ready(path: Path, quiet: float) -> bool:
    if quiet < QUIET_SECONDS[True] or is_being_written(path):
        return False
    return quiet >= QUIET_SECONDS[False] or quiet >= QUIET_SECONDS[looks_whole(path)]
