"""Lists of scenes and their labels, from class folders, an archive of them, or a table."""

import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from ..errors import RsedgeError, join_names
from ..imagery.finding import (
    list_images,
    may_be_band,
    scene_files,
    scene_folders,
    warn_of_bands,
    without_twins,
)
from ..storage.files import is_container, is_file, is_unicode
from ..storage.tables import trimmed, write_row
from .data import Data
from .dataset import (
    PARTS,
    Dataset,
    Scene,
    Scenes,
    by_part,
    check_class_count,
    class_names,
    go_together,
)
from .folders import is_level, read_folders
from .tables.labels.single_label import SeveralLabelsError, labelled_scenes
from .tables.table import NoLabelsError, Table, listed_scenes, read_table

# Hugging Face's and Roboflow's, which lie among the images that they label.
_OWN_TABLES = ("metadata.csv", "metadata.jsonl", "_classes.csv")
_FORMS = "a folder of class folders, a zip or tar of one, or a table as CSV or JSON lines"
_BY_FOLDERS = "To go by the folders alone, add `columns=path,folder1`."

Labelling = Callable[[Table], list[Scene]]


def read_dataset(
    data: str | os.PathLike[str],
    *,
    allow_unlabelled: bool = False,
    labelling: Labelling = labelled_scenes,
    classes: Sequence[str] = (),
) -> Dataset:
    """List `DATA`. Either every scene has a label or, where that is allowed, none has.

    A model's `classes` show which level of folders the classes are.
    """
    source = Data.at(data)
    if source.is_table:
        dataset = read_table(source, labelling)
    elif is_container(source.path):
        dataset = _read_container(source, labelling, classes)
    elif source.path.exists():
        raise RsedgeError(f"{source} is not {_FORMS}. Give one; save a spreadsheet as CSV.")
    else:
        raise RsedgeError(f"{source} doesn't exist. Give {_FORMS}.")
    unlabelled = [scene.path for scene in dataset.scenes if scene.label is None]
    if unlabelled and not (allow_unlabelled and len(unlabelled) == len(dataset.scenes)):
        raise RsedgeError(
            f"{source} has images with no class: {join_names(unlabelled, 3)}. Put each in a folder "
            "named for its class, such as forest/001.jpg, or give its label in the table."
        )
    check_class_count(len(class_names(dataset.scenes)), source)
    return dataset


def files_of(data: str | os.PathLike[str] | Dataset | None) -> Iterator[Path]:
    """All the files that `DATA` is made of. It is read only when the first is asked for."""
    if isinstance(data, Dataset):
        for scene in data.scenes:
            yield from scene_files(scene.path)
    elif data is not None:
        source = Data.at(data)
        yield source.path
        if source.is_table:
            yield from files_of(Dataset(listed_scenes(source)))
        elif is_container(source.path):
            images = list_images(source.path)
            yield from files_of(Dataset(tuple(Scene(image, None) for image in images)))
            yield from _own_tables(source.path, images)


def write_csv(path: Path, scenes: Sequence[Scene]) -> None:
    """Write scenes as a CSV that `read_dataset` reads back from any folder."""
    are_tagged = any(scene.labels is not None for scene in scenes)
    with path.open("w", encoding="utf-8", newline="") as file:
        write_row(file, ("path", "labels" if are_tagged else "label"))
        for scene in scenes:
            write_row(file, (path_cell(scene.path), scene.label))


def path_cell(path: Path) -> str:
    """The absolute path; as a URL if it would not read back from a cell."""
    text = str(path.absolute())
    return text if is_unicode(text) and trimmed(text) == text else path.absolute().as_uri()


def read_written(path: Path) -> Scenes:
    """What `write_csv` wrote, with each name as it stands."""

    def scenes(table: Table) -> list[Scene]:
        if (column := table.exactly("label")) is not None:
            cells = zip(table.files, table.column(column), strict=True)
            return [Scene(file, label or None) for file, label in cells]
        if (column := table.exactly("labels")) is None:
            return labelled_scenes(table)
        tags = (sorted(filter(None, cell.split(";"))) for cell in table.column(column))
        return [Scene(x, ";".join(y), tuple(y)) for x, y in zip(table.files, tags, strict=True)]

    return read_dataset(path, labelling=scenes).scenes


def _read_container(data: Data, labelling: Labelling, classes: Sequence[str]) -> Dataset:
    images = without_twins(list_images(data.path), keep_photos=False)
    stack = data.stack and may_be_band(images[0])
    scenes = scene_folders(images) if stack else images
    if stack and data.path in scenes:
        raise RsedgeError(
            f"With `stack`, each scene is a folder of its bands, but {data} has images of its own. "
            "Give the folder above, or move them."
        )
    if not data.stack:
        warn_of_bands(images)
    columns = data.columns or ()
    names_levels = len(columns) > 1 and all(map(is_level, columns[1:]))
    if not names_levels and (tables := _own_tables(data.path, scenes)):
        in_folders = Dataset()
        with suppress(RsedgeError):
            in_folders = Dataset() if columns else read_folders(data.path, scenes, classes)
        return _read_own_tables(data, tables, labelling, in_folders)
    if columns and not names_levels:
        raise RsedgeError(
            f"{data} is no table. Leave out `columns`, or name the level of its class folders, "
            "as in `columns=path,folder2`."
        )
    return read_folders(data.path, scenes, classes, columns)


def _read_own_tables(
    data: Data, tables: Sequence[Path], labelling: Labelling, in_folders: Dataset
) -> Dataset:
    by_folder = {scene.path: scene.label for scene in in_folders.scenes}
    has_classes = len(class_names(in_folders.scenes)) > 1

    def own_or_folders(table: Table) -> list[Scene]:
        try:
            return labelling(table)
        except NoLabelsError:
            labels = [by_folder.get(file) for file in table.files]
            if not by_folder or any(_may_be_classes(table.column(n), labels) for n in table.others):
                raise
        return [Scene(file, label) for file, label in zip(table.files, labels, strict=True)]

    try:
        listed = by_part(x for table in tables for x in _rows_of(data, table, own_or_folders))
    except RsedgeError as error:
        if not by_folder or isinstance(error, SeveralLabelsError):
            raise
        raise RsedgeError(f"{error} {_BY_FOLDERS}") from error
    return _agreed(tables[0], in_folders, listed) if has_classes else listed


def _may_be_classes(cells: Sequence[str], labels: Sequence[str | None]) -> bool:
    """Other classes than the folders'. Captions and positions differ from row to row."""
    return 1 < len(set(cells)) <= len(cells) / 2 and not go_together(cells, labels)


def _rows_of(data: Data, table: Path, labelling: Labelling) -> Iterator[tuple[str, Scene]]:
    """A table in a part's folder lists that part, unless it has a split of its own."""
    dataset = read_table(replace(data, path=table), labelling)
    folders = (PARTS.get(name.casefold()) for name in table.relative_to(data.path).parts[:-1])
    part = None if dataset.val or dataset.test else next(filter(None, folders), None)
    return ((part or name, x) for name, scenes in vars(dataset).items() for x in scenes)


def _agreed(table: Path, in_folders: Dataset, listed: Dataset) -> Dataset:
    """The folders' classes, unless a table among them sorts the images otherwise."""
    by_folder = {scene.path: scene.label for scene in in_folders.scenes}
    pairs = {(by_folder.get(scene.path), scene.label) for scene in listed.scenes}
    names = set(by_folder.values())
    are_swapped = any(ours != theirs and theirs in names for ours, theirs in pairs)
    if are_swapped or not len(pairs) == len(dict(pairs)) == len({label for _, label in pairs}):
        raise _disagreement(table, "labels")
    if not listed.val and not listed.test:
        return in_folders
    ours = _parts(in_folders)
    theirs = _parts(listed)
    if in_folders.val or in_folders.test:
        if not theirs.items() <= ours.items():
            raise _disagreement(table, "training and test images")
        return in_folders
    if not ours.keys() <= theirs.keys():
        raise _disagreement(table, "images")
    return by_part((theirs[scene.path], scene) for scene in in_folders.scenes)


def _parts(dataset: Dataset) -> dict[Path, str]:
    return {scene.path: part for part, scenes in vars(dataset).items() for scene in scenes}


def _disagreement(table: Path, what: str) -> RsedgeError:
    return RsedgeError(
        f"The {what} in {table} are not those of the folders around it. To go by the table, give "
        f"it in place of the folder. {_BY_FOLDERS}"
    )


def _own_tables(root: Path, scenes: Iterable[Path]) -> list[Path]:
    below = (scene.relative_to(root).parts[:-1] for scene in scenes)
    folders = dict.fromkeys(names[:depth] for names in below for depth in range(len(names) + 1))
    paths = (root.joinpath(*names, name) for names in folders for name in _OWN_TABLES)
    return [path for path in paths if is_file(path)]
