"""The images that trained a run's teacher or its starting weights, and so can't test it."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PureWindowsPath

from rsedge.checkpoint import is_described, load_checkpoint
from rsedge.runs import CHECKPOINT, MODEL_LABELLED, RUN, checkpoint_path, model_labelled, read_split
from rsedge.training.config import NO_IMAGES, Settings, weights_file
from rsedge.training.data.leaks import Pictures
from rsedge.training.distillation.naming import trained_checkpoint
from rsedge.training.metrics import Metrics
from rsedge.training.self_training.pool import list_unlabelled
from rsedge_runtime import RsedgeError
from rsedge_runtime.datasets import Dataset, Scenes, class_names
from rsedge_runtime.storage.tables import read_text, split_rows

_MOST_TABLE_BYTES = 10**9


def seen_files(settings: Settings, scenes: Scenes, stack: bool) -> list[Path]:
    """Also those of the teacher's own teacher, and so on. `scenes` are this run's."""
    runs = list(dict.fromkeys(_earlier_runs(settings, ())))
    files = [file for run in runs for file in _trained_files(run, scenes)]
    if settings.trained_on is None:
        _refuse_unknown_provenance(settings, scenes)
    elif settings.trained_on != NO_IMAGES:
        files += list_unlabelled([settings.trained_on], stack)
    return files


def _refuse_unknown_provenance(settings: Settings, scenes: Scenes) -> None:
    def is_unknown(checkpoint: Path) -> bool:
        run = _run_of(checkpoint)
        return checkpoint.is_file() and (run is None or not _trained_files(run, scenes))

    teacher = trained_checkpoint(settings)
    weights = weights_file(settings)
    if weights is not None:
        weights = checkpoint_path(weights)
    if teacher and is_unknown(teacher):
        model = f"the teacher {teacher}"
    elif weights and is_unknown(weights) and _knows_these_classes(weights, scenes):
        model = f"the starting weights {weights}"
    else:
        return
    raise RsedgeError(
        f"Nothing says which images trained {model}, and any that test this run would flatter it. "
        "Give the checkpoint inside its whole run folder, or those images as `trained_on=DATA`, or "
        f'`trained_on="{NO_IMAGES}"` if it saw none of this data.'
    )


def _knows_these_classes(weights: Path, scenes: Scenes) -> bool:
    """Weights that were trained for other classes come from other data, as ImageNet's do."""
    if not is_described(weights):
        return False
    ours = set(class_names(scenes))
    theirs = set(load_checkpoint(weights).classes)
    return 2 * len(ours & theirs) > min(len(ours), len(theirs))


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
    """Whether the starting weights are a network that rsedge trained."""
    weights = weights_file(settings)
    return weights is not None and (_run_of(weights) is not None or is_described(weights))


def _earlier_runs(settings: Settings, later: tuple[Path, ...]) -> Iterator[Path]:
    for run in map(_run_of, (trained_checkpoint(settings), weights_file(settings))):
        if run is not None and run not in later:
            yield run
            with suppress(RsedgeError):  # its tables still say what it saw itself
                yield from _earlier_runs(Metrics.read(run).settings, (*later, run))


def _run_of(model: Path | None) -> Path | None:
    """The run that this is, or whose checkpoint it is."""
    if model is None:
        return None
    checkpoint = checkpoint_path(model)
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
