"""Lists of scenes and their labels, from class folders, an archive of them, or a table."""

import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from ..errors import RsedgeError, listing
from ..imagery.finding import band_files, list_images, scene_folders, warn_of_bands
from ..progress import log
from ..storage.files import is_container, is_file
from ..storage.tables import write_row
from .data import Data
from .folders import read_folders
from .labels import labelled_scenes
from .scenes import PARTS, Dataset, Scene, by_part, check_class_count, class_names
from .table import Table, listed_scenes, read_table

# Hugging Face's and Roboflow's, which lie among the images that they label.
_OWN_TABLES = ("metadata.csv", "metadata.jsonl", "_classes.csv")
_FORMS = "a folder of class folders, a zip or tar of one, or a table as CSV or JSON lines"

Labelling = Callable[[Table], list[Scene]]


def read_dataset(
    data: str | os.PathLike[str],
    *,
    allow_unlabelled: bool = False,
    labelling: Labelling = labelled_scenes,
) -> Dataset:
    """List `DATA`. Either every scene has a label or, where that is allowed, none has."""
    source = Data.of(data)
    if source.is_table:
        dataset = read_table(source, labelling)
    elif is_container(source.path):
        dataset = _read_container(source, labelling)
    elif source.path.exists():
        raise RsedgeError(f"{source} is not {_FORMS}. Give one; save a spreadsheet as CSV.")
    else:
        raise RsedgeError(f"{source} doesn't exist. Give {_FORMS}.")
    unlabelled = [scene.path for scene in dataset.scenes if scene.label is None]
    if unlabelled and not (allow_unlabelled and len(unlabelled) == len(dataset.scenes)):
        raise RsedgeError(
            f"{source} has images with no class: {listing(unlabelled, 3)}. Put each in a folder "
            "named for its class, such as forest/001.jpg, or give its label in the table."
        )
    check_class_count(len(class_names(dataset.scenes)), source)
    return dataset


def files_of(data: str | os.PathLike[str] | Dataset | None) -> Iterator[Path]:
    """All the files that `DATA` is made of. It is read only when the first is asked for."""
    if isinstance(data, Dataset):
        for scene in data.scenes:
            yield from band_files(scene.path) if scene.path.is_dir() else [scene.path]
    elif data is not None:
        source = Data.of(data)
        yield source.path
        if source.is_table:
            yield from files_of(Dataset(listed_scenes(source)))
        elif is_container(source.path):
            yield from (images := list_images(source.path))
            yield from _own_tables(source.path, images)


def write_csv(path: Path, scenes: Sequence[Scene]) -> None:
    """Write scenes as a CSV that `read_dataset` reads back from any folder."""
    are_tagged = any(scene.labels is not None for scene in scenes)
    with path.open("w", encoding="utf-8", newline="") as file:
        write_row(file, ("path", "labels" if are_tagged else "label"))
        for scene in scenes:
            write_row(file, (str(scene.path.absolute()), scene.label))


def _read_container(data: Data, labelling: Labelling) -> Dataset:
    images = list_images(data.path)
    if data.stack and data.path in scene_folders(images):
        raise RsedgeError(
            f"With `stack`, each scene is a folder of its bands, but {data} has images of its own. "
            "Give the folder above, or move them."
        )
    if not data.stack:
        warn_of_bands(images)
    scenes = scene_folders(images) if data.stack else images
    if not (tables := _own_tables(data.path, scenes)):
        return read_folders(data.path, scenes)
    in_folders = Dataset()
    with suppress(RsedgeError):
        in_folders = read_folders(data.path, scenes)
    has_classes = len(class_names(in_folders.scenes)) > 1
    try:
        listed = by_part(x for table in tables for x in _rows_of(data, table, labelling))
    except RsedgeError as error:
        if not in_folders.scenes:
            raise
        log.warning("Going by the folders alone. %s", error)
        return in_folders
    return _agreed(tables[0], in_folders, listed) if has_classes else listed


def _rows_of(data: Data, table: Path, labelling: Labelling) -> Iterator[tuple[str, Scene]]:
    """A table in a part's folder lists that part."""
    folders = (PARTS.get(name.casefold()) for name in table.relative_to(data.path).parts[:-1])
    part, dataset = (
        next(filter(None, folders), None),
        read_table(replace(data, path=table), labelling),
    )
    return ((part or name, x) for name, scenes in vars(dataset).items() for x in scenes)


def _agreed(table: Path, in_folders: Dataset, listed: Dataset) -> Dataset:
    """The folders' classes, unless a table among them sorts the images otherwise."""
    by_folder = {scene.path: scene.label for scene in in_folders.scenes}
    pairs = {(by_folder.get(scene.path), scene.label) for scene in listed.scenes}
    if len(pairs) == len(dict(pairs)) == len({label for _, label in pairs}):
        return in_folders
    raise RsedgeError(
        f"The labels in {table} are not those of the folders around it. For the table's, give the "
        "table itself; for the folders', rename it."
    )


def _own_tables(root: Path, scenes: Iterable[Path]) -> list[Path]:
    below = (scene.relative_to(root).parts[:-1] for scene in scenes)
    folders = dict.fromkeys(names[:depth] for names in below for depth in range(len(names) + 1))
    paths = (root.joinpath(*names, name) for names in folders for name in _OWN_TABLES)
    return [path for path in paths if is_file(path)]
