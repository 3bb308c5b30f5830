"""The files of a run folder."""

from pathlib import Path

from rsedge_runtime.bundle import MANIFEST
from rsedge_runtime.datasets import Data, Dataset, Scene, Scenes, read_dataset, write_csv
from rsedge_runtime.datasets.labels import labelled_scenes
from rsedge_runtime.datasets.table import Table, listed_scenes
from rsedge_runtime.datasets.tags import tagged_scenes
from rsedge_runtime.storage.folders import FolderKind

CHECKPOINT = "model.safetensors"
METRICS = "metrics.json"
REPEATS = "repeats"
MODEL_LABELLED = "model-labelled.csv"
_PARTS = ("train", "val", "test")

RUN = FolderKind(
    "run", (CHECKPOINT, METRICS), (REPEATS, MODEL_LABELLED, *(f"{part}.csv" for part in _PARTS))
)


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
    found = {p: read_dataset(t, labelling=_as_written) for p, t in tables.items() if t.is_file()}
    return Dataset(**{part: dataset.scenes for part, dataset in found.items()})


def model_labelled(run: Path) -> Scenes:
    """The unlabelled images that it trained on, if any."""
    return listed_scenes(Data(table)) if (table := run / MODEL_LABELLED).is_file() else ()


def _as_written(table: Table) -> list[Scene]:
    if (column := table.exactly("labels")) is None:
        return labelled_scenes(table)
    names = {name for cell in table.column(column) for name in cell.split(";") if name}
    return tagged_scenes(table, sorted(names))
