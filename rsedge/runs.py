"""The files of a run folder."""

import re
import shutil
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from rsedge_runtime.bundle import MANIFEST
from rsedge_runtime.datasets import Data, Dataset, Scenes, read_written, write_csv
from rsedge_runtime.datasets.tables.table import listed_scenes
from rsedge_runtime.storage.outputs.folders import FolderKind
from rsedge_runtime.storage.outputs.inventories import Inventory, as_of, read_record

CHECKPOINT = "model.safetensors"
METRICS = "metrics.json"
REPEATS = "repeats"
FIRST = "first"  # the run of a cascade's small network, inside that of its large one
TEACHER = "teacher"  # the run that a search trained to teach this one
MODEL_LABELLED = "model-labelled.csv"
_PARTS = ("train", "val", "test")
_STATE = re.compile(r"seed-\d+\.(pt|npy)|\.(plan\.json|seed-\d+(\.pt|\.npy)?)\.[0-9a-f]{8}\.tmp")


def _recognise(run: Path) -> Inventory:
    """Its metrics say which tables it had, and which repeats."""
    metrics = read_record(run / METRICS)
    names = [CHECKPOINT, METRICS, "train.csv", "test.csv"]
    inventory = Inventory()
    with suppress(AttributeError, KeyError, TypeError):  # they are damaged, or of a later format
        if any(epoch.get("validation") is not None for epoch in metrics["history"]):
            names.append("val.csv")
        if metrics.get("unlabelled_images"):
            names.append(MODEL_LABELLED)
        for seed in metrics["repeats"]["seeds"][1:]:
            inner = f"{REPEATS}/seed-{seed}"
            inventory |= {f"{inner}/{x}": value for x, value in _recognise(run / inner).items()}
    return inventory | as_of(run, names, METRICS) if metrics else {}


RUN = FolderKind("run", (CHECKPOINT, METRICS), _recognise)


def gather(results: Sequence[Path], run: Path) -> list[Path]:
    """Copy the first seed's run into the folder `run`, and the others inside it.

    Returns the files that were copied.
    """
    copied: list[Path] = []
    for result in results:
        folder = run if result == results[0] else run / REPEATS / result.name
        folder.mkdir(parents=True, exist_ok=True)
        # The metrics of release 01a4b77 don't tell whether there was a validation set.
        for file in {*RUN.own_files(result), *result.glob("val.csv")}:
            shutil.copy2(file, folder)
            copied.append(file)
    return copied


def clear_unfinished(folder: Path) -> None:
    """Delete each seed's state and result, and leave whatever else is in the folder."""
    for entry in list(folder.iterdir()) if folder.is_dir() else ():
        if _STATE.fullmatch(entry.name):
            shutil.rmtree(entry) if entry.is_dir() else entry.unlink()
        elif re.fullmatch(r"seed-\d+", entry.name) and entry.is_dir():
            RUN.remove(entry)


def is_checkpoint(model: Path) -> bool:
    """Whether a `MODEL_OR_BUNDLE` argument is a checkpoint or a run, as opposed to a bundle."""
    if (model / MANIFEST).is_file():
        return False
    return model.suffix == ".safetensors" or checkpoint_path(model).is_file()


def checkpoint_path(model: Path) -> Path:
    """The checkpoint that a `MODEL` argument means: the file itself, or a run's."""
    return model / CHECKPOINT if model.is_dir() else model


def write_split(run: Path, dataset: Dataset) -> None:
    for part in _PARTS:
        if scenes := getattr(dataset, part):
            write_csv(run / f"{part}.csv", scenes)


def read_split(run: Path, parts: tuple[str, ...] = _PARTS) -> Dataset:
    """Those of the named parts that the run has."""
    tables = {part: run / f"{part}.csv" for part in parts}
    return Dataset(**{part: read_written(x) for part, x in tables.items() if x.is_file()})


def model_labelled(run: Path) -> Scenes:
    """The unlabelled images that it trained on, if any."""
    return listed_scenes(Data(table)) if (table := run / MODEL_LABELLED).is_file() else ()
