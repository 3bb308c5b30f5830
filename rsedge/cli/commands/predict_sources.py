"""What `rsedge predict` finds to classify in its paths, and how it knows that one has changed."""

import os
import stat
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

import click

from rsedge_runtime import Classifier, ImageError, RsedgeError
from rsedge_runtime.extras import is_installed
from rsedge_runtime.imagery.finding import (
    as_products,
    list_images,
    named_as_bands,
    possible_bands,
    refusals_of,
    scene_files,
    scene_folders,
    without_twins,
)
from rsedge_runtime.redaction import is_url
from rsedge_runtime.storage.files import holder_of, is_container
from rsedge_runtime.video.files import is_video, list_images_and_videos, subtitle_files

# Their pixels are in the file itself. GDAL, which is slow to ask, knows the parts of the others.
_SINGLE_FILES = (".jpg", ".jpeg", ".png", ".tif", ".tiff", ".webp", ".avif", ".bmp", ".jp2")


@dataclass(frozen=True)
class Input:
    """An image, a video, a product, or the bands of one scene as a folder or as several files."""

    paths: tuple[Path, ...]
    is_video: bool = False
    refusal: ImageError | None = None

    @property
    def image(self) -> str | tuple[Path, ...] | ImageError:
        """As `Classifier` takes it, which gives a refusal back as that image's error."""
        if self.refusal:
            return self.refusal
        return self.paths if len(self.paths) > 1 else str(self.paths[0])

    def files(self) -> list[Path]:
        first = self.paths[0]
        if self.is_video:
            return [first, *subtitle_files(first)]
        with suppress(OSError, ValueError, RsedgeError):  # it is reported when it is opened
            return [file for path in self.paths for file in scene_files(path)]
        return list(self.paths)

    def state(self) -> object:
        """It differs after any change to a file. None for a pipe, or a file that isn't there."""
        if self.refusal:
            return None
        marks: list[object] = []
        for file in self.files():
            if (status := _status(file)) is None:
                return None
            marks.append(status)
            if not self.is_video:
                marks += map(_status, _other_parts(str(file)))
        return None if None in marks else (self.image, marks)


def _other_parts(file: str) -> list[Path]:
    from rsedge_runtime.imagery.readers.jpeg import SIDE_FILES

    sides = (file + ending for ending in SIDE_FILES)
    parts = [Path(side) for side in sides if os.access(side, os.F_OK)]
    if not file.lower().endswith(_SINGLE_FILES) and is_installed("rasterio"):
        from rsedge_runtime.mapping.batch.origins import sources_of

        parts += sources_of(Path(file))
    return parts


def _status(file: Path) -> tuple[object, ...] | None:
    """Of the file, or of the archive that it is in."""
    try:
        try:
            status = file.stat()
        except NotADirectoryError:
            status = holder_of(file).stat()
    except (OSError, ValueError):
        return None
    if not stat.S_ISREG(status.st_mode):
        return None
    # A copy can keep another file's modification time, but not its change time.
    return str(file), status.st_size, status.st_mtime_ns, status.st_ctime_ns


def find_sources(paths: Sequence[Path], stack: bool) -> list[Input]:
    if stack:
        return _stacks(paths)
    files = []
    for path in as_products(paths):
        files += list_images_and_videos(path) if _holds_many(path) else [path]
    return [Input(paths=(file,), is_video=is_video(file)) for file in files]


def suited_to(classifier: Classifier, sources: Sequence[Input]) -> list[Input]:
    """With each drone's capture once, and a refusal for each file that is one band of a scene."""
    options = classifier.preprocessor.options
    bands = classifier.preprocessing.bands
    files = [source.paths[0] for source in sources if len(source.paths) == 1]
    dropped = set(files) - set(without_twins(files, keep_photos=options.takes_colours))
    takes_grey = bands.total == 1 if bands else options.bands is not None
    refusals = {} if takes_grey else refusals_of(_band_groups(possible_bands(files)))
    return [
        replace(source, refusal=refusals[first]) if first in refusals else source
        for source in sources
        if (first := source.paths[0]) not in dropped
    ]


def _band_groups(files: Sequence[Path]) -> list[list[Path]]:
    if not files or not is_installed("rasterio"):
        return named_as_bands(files)
    from rsedge_runtime.mapping.batch.planning import band_groups

    return band_groups(files)


def _stacks(paths: Sequence[Path]) -> list[Input]:
    """The files as one scene, or each folder of images as one."""
    if not any(map(_holds_many, paths)):
        return [Input(paths=tuple(paths))]
    if not all(map(_holds_many, paths)):
        raise click.UsageError("With --stack, give the files of one scene or folders, not both.")
    folders = (folder for path in paths for folder in scene_folders(list_images(path)))
    return [Input(paths=(folder,)) for folder in folders]


def _holds_many(path: Path) -> bool:
    return not is_url(str(path)) and is_container(path)
