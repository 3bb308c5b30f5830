"""The arguments of export that name scenes."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from rsedge_runtime import RsedgeError, arguments
from rsedge_runtime.datasets import Data, Dataset, Scenes, read_dataset
from rsedge_runtime.datasets.scenes import PARTS
from rsedge_runtime.storage.files import is_container
from rsedge_runtime.tasks import Task

Given = str | os.PathLike[str] | Dataset


def described(
    sets: Mapping[str, Given | None], images: object, columns: object, stack: bool
) -> list[Given | None]:
    """Checked before the slow steps. How they are read depends on the task, which comes after."""
    found = dict(sets)
    for name, data in sets.items():
        if name == "trained_on" and str(data) == "none":
            found[name] = Dataset()
        elif data is not None and not isinstance(data, Dataset):
            plain = Data.of(arguments.path(name, data), stack=stack)
            if not (plain.path.exists() or plain.is_table or is_container(plain.path)):
                read_dataset(plain)
            found[name] = Data.of(plain.path, images, columns) if plain.is_table else plain
    has_table = any(isinstance(each, Data) and each.is_table for each in found.values())
    if (images, columns) != (None, None) and not has_table:
        raise RsedgeError(
            "`images` and `columns` are for a table. Give one as `calibration` or `test`."
        )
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
