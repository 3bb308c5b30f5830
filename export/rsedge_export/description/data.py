"""The arguments of export that name scenes."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from rsedge_runtime import RsedgeError, arguments
from rsedge_runtime.datasets import Data, Dataset, Scenes, read_dataset
from rsedge_runtime.datasets.dataset import PARTS
from rsedge_runtime.storage.files import is_container
from rsedge_runtime.tasks import Task

Given = str | os.PathLike[str] | Dataset


def described(
    sets: Mapping[str, Given | None], images: object, columns: object, stack: bool
) -> list[Given | None]:
    """Checked before the slow steps. How they are read depends on the task, which comes after."""
    found, paths = dict(sets), dict[str, Data]()
    for name, data in sets.items():
        if name == "trained_on" and str(data) == "none":
            found[name] = Dataset()
        elif data is not None and not isinstance(data, Dataset):
            plain = paths[name] = Data.of(arguments.path(name, data), stack=stack)
            if not (plain.path.exists() or plain.is_table or is_container(plain.path)):
                read_dataset(plain)
    has_table = any(plain.is_table for plain in paths.values())
    if (images is not None and not has_table) or (columns is not None and not paths):
        raise RsedgeError(
            "`images` and `columns` are for a table. Give one as `calibration` or `test`."
        )
    for name, plain in paths.items():
        if plain.is_table:
            found[name] = Data.of(plain.path, images, columns)
        else:  # where no table takes them, `columns` name a level of the folders
            found[name] = Data.of(plain.path, None, None if has_table else columns, stack)
    return list(found.values())


def gather(
    task: Task, classes: Sequence[str], calibration: Given | None, test: Given | None
) -> Dataset:
    def read(data: Given) -> Dataset:
        return (
            data if isinstance(data, Dataset) else task.read(data, classes, allow_unlabelled=True)
        )

    dataset = Dataset() if calibration is None else read(calibration)
    return dataset if test is None else replace(dataset, test=read(test).for_evaluation)


def trained_part(dataset: Dataset, calibration: Given | None) -> Scenes | None:
    """The scenes of `calibration` that trained the model, if its split or its name says so."""
    is_path = calibration is not None and not isinstance(calibration, Dataset)
    part = PARTS.get(Path(str(calibration)).stem.casefold()) if is_path else None
    if dataset.val or dataset.test or part == "train":
        return dataset.train
    return () if part in ("val", "test") else None
