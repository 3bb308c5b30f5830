"""The images that trained a run's teacher or its starting weights, and so can't test it."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PureWindowsPath

from rsedge.runs import CHECKPOINT, MODEL_LABELLED, RUN, checkpoint_path, model_labelled, read_split
from rsedge.training.data.leaks import Pictures
from rsedge.training.metrics import Metrics
from rsedge.training.settings import NO_IMAGES, RANDOM_WEIGHTS, Settings
from rsedge.training.teachers.naming import trained_checkpoint
from rsedge.training.unlabelled.pool import list_unlabelled
from rsedge_runtime import RsedgeError
from rsedge_runtime.datasets import Dataset, Scenes
from rsedge_runtime.storage.tables import read_text, split_rows

_MOST_TABLE_BYTES = 10**9


def seen_files(settings: Settings, scenes: Scenes, stack: bool) -> list[Path]:
    """Also those of the teacher's own teacher, and so on. `scenes` are this run's."""
    runs = list(dict.fromkeys(_earlier_runs(settings, ())))
    files = [file for run in runs for file in _trained_files(run, scenes)]
    teacher = trained_checkpoint(settings)
    if settings.teacher_trained_on is None and teacher and teacher.is_file():
        run = _run_of(teacher)
        if run is None or not _trained_files(run, scenes):
            raise RsedgeError(
                f"Nothing says which images trained the teacher {teacher}, and any that test this "
                "run would flatter it. Give the teacher's whole run folder, or those images as "
                f'`teacher_trained_on=DATA`, or `teacher_trained_on="{NO_IMAGES}"` if it saw none '
                "of this data."
            )
    if settings.teacher_trained_on not in (None, NO_IMAGES):
        files += list_unlabelled([str(settings.teacher_trained_on)], stack)
    return files


def refuse_seen_test_set(dataset: Dataset, pictures: Pictures, settings: Settings) -> None:
    """A few seen test images are left out of the score. Most of them mean another split."""
    seen = sum(pictures.numbers[scene] in pictures.seen for scene in dataset.test)
    model = "teacher" if trained_checkpoint(settings) else "run of the starting weights"
    if settings.repeats > 1 and not pictures.seen.isdisjoint(pictures.numbers.values()):
        raise RsedgeError(
            f"Each repeat has other test images, which one {model} has partly seen. "
            "Train both for each `seed`, without `repeats`."
        )
    if 2 * seen > len(dataset.test):
        raise RsedgeError(
            f"The {model} was trained on {seen} of this run's test images, which leaves "
            f"{len(dataset.test) - seen}. Use the `seed` and `train_ratio` that it had."
        )


def starts_from_a_run(settings: Settings) -> bool:
    return settings.weights != RANDOM_WEIGHTS and _run_of(settings.weights) is not None


def _earlier_runs(settings: Settings, later: tuple[Path, ...]) -> Iterator[Path]:
    weights = settings.weights if starts_from_a_run(settings) else None
    for run in map(_run_of, (trained_checkpoint(settings), weights)):
        if run is not None and run not in later:
            yield run
            with suppress(RsedgeError):  # its tables still say what it saw itself
                yield from _earlier_runs(Metrics.read(run).settings, (*later, run))


def _run_of(model: str | Path | None) -> Path | None:
    """The run that this is, or whose checkpoint it is."""
    if model is None:
        return None
    checkpoint = checkpoint_path(Path(model))
    is_in_run = checkpoint.name == CHECKPOINT and RUN.matches(checkpoint.parent)
    return checkpoint.parent if is_in_run else None


def _trained_files(run: Path, scenes: Scenes) -> list[Path]:
    with suppress(RsedgeError):
        return [x.path for x in read_split(run, ("train",)).train + model_labelled(run)]
    # Its images are elsewhere now, so they are known by their names and their folders' names.
    tables = [table for table in (run / "train.csv", run / MODEL_LABELLED) if table.is_file()]
    rows = (row for x in tables for _, row in split_rows(x, read_text(x, _MOST_TABLE_BYTES), ","))
    names = {PureWindowsPath(row[0]).parts[-2:] for row in rows}
    return [scene.path for scene in scenes if scene.path.parts[-2:] in names]
