"""Training, from `DATA` to a finished run folder."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any

from rsedge.models import model_spec
from rsedge.models.spec import plain_options
from rsedge.models.weights import require_file
from rsedge.openmp import short_spins
from rsedge.runs import RUN, checkpoint_path
from rsedge.training import first_release
from rsedge.training.config import NO_IMAGES, RANDOM_WEIGHTS, Settings
from rsedge.training.data.leaks import Pictures, without_leaks
from rsedge.training.data.splits import SplitRules, list_scenes, split
from rsedge.training.distillation.naming import stored_name
from rsedge.training.distillation.provenance import (
    refuse_seen_test_set,
    seen_files,
    starts_from_a_run,
)
from rsedge.training.experiment import Experiment
from rsedge.training.fingerprints import content_fingerprint, fingerprint
from rsedge.training.loop.distributed import ProcessGroup, process_group
from rsedge.training.loop.hardware import reusing_memory
from rsedge.training.metrics import Metrics, Repeats
from rsedge.training.planning import make_plan
from rsedge.training.resume import ResumableRun
from rsedge.training.self_training.pool import list_unlabelled
from rsedge_runtime import RsedgeError, arguments
from rsedge_runtime.datasets import Data, Dataset, files_of
from rsedge_runtime.progress import log


def train(
    data: str | os.PathLike[str],
    output: str | os.PathLike[str],
    *,
    model: str | None = None,
    options: Mapping[str, Any] | None = None,
    weights: str | os.PathLike[str] | None = None,
    teacher: str | os.PathLike[str] | None = None,
    bands: Sequence[int] | str | None = None,
    train_ratio: float | None = None,
    seed: int | None = None,
    repeats: int | None = None,
    epochs: int | None = None,
    batch_size: int | None = None,
    image_size: int | None = None,
    recipe: str | None = None,
    resume: bool = False,
    overwrite: bool = False,
    images: str | os.PathLike[str] | None = None,
    columns: Sequence[str] | None = None,
    nodata: float | None = None,
    scaled: bool | None = None,
    stack: bool = False,
    val_ratio: float | None = None,
    task: str | None = None,
    balance: bool | None = None,
    unlabelled: str | os.PathLike[str] | Sequence[str | os.PathLike[str]] | None = None,
    trained_on: str | os.PathLike[str] | None = None,
) -> Metrics:
    """Train a classifier and write its run folder, as `rsedge train` does.

    An argument left at None takes its default or, on `resume`, the value that the run began with.

    Args:
        data: A folder of class folders, a zip or tar of one, or a table of images and labels.
        output: The run folder to write.
        model: A built-in network or a timm classifier. By default, "bimobilenet_k1_100".
        options: The model's, as `rsedge models` lists them.
        weights: A state dict or checkpoint to start from, or "none" for random weights. By
            default, ImageNet's from the Hugging Face hub.
        teacher: A run or checkpoint to distil; or a foundation model, as a folder or by its name on
            the Hugging Face hub, such as "facebook/dinov2-small".
        bands: Numbers counted from 1, or "all". By default, RGB of colour pictures and all bands
            of other imagery.
        train_ratio: The share of each class that trains; the rest is the test set. By default 0.8.
        seed: Of the split, the starting weights and the augmentation. By default 0.
        repeats: How many seeds to train, each on its own split.
        epochs: By default, the recipe's.
        batch_size: Over all processes. By default, the recipe's.
        image_size: In pixels. By default, the model's, which is mostly 224.
        recipe: "fast", the default, or "paper".
        resume: Go on with a run that was stopped.
        overwrite: Replace the run if it exists.
        images: The folder or archive in which a table's images lie.
        columns: The names or numbers of a table's columns of paths, labels and any split; or the
            level of the class folders, as in ("path", "folder2").
        nodata: A value that stands for no data, beside a file's own. The model keeps it.
        scaled: Apply each file's scale and offset. The model keeps that.
        stack: Each scene is a folder of its bands, which are taken in the order of their names.
        val_ratio: The share of the training images to hold out as a validation set, on which
            export calibrates the confidence and sets thresholds; 0 for none. By default a tenth,
            or up to a fifth of a small set. A student takes the split of a teacher that had this.
        task: "single-label" or "multi-label". By default, as a table has it.
        balance: False leaves rare classes as they are. By default, training makes up for them.
        unlabelled: More imagery, to be pseudo-labelled: a folder, an archive, a table or a raster,
            or several. Test and validation images among it are left out.
        trained_on: For a teacher or starting weights whose run folder is missing, the images that
            trained them, which are left out of the score; or "none" if they saw none of `data`.

    Returns:
        The accuracy on the test set, and how the network was trained.

    Raises:
        ImageError: An image can't be read.
        RsedgeError: The data, the weights or an argument is wrong; the output exists or holds an
            input; a resumed run began otherwise; or training diverges.

    Example:
        >>> metrics = train(
        ...     "scenes", "new-run", model="test_resnet", weights="none", epochs=2, image_size=32
        ... )
        >>> metrics.training_images, metrics.images, len(metrics.history)
        (24, 6, 2)
    """
    if bands is not None and not isinstance(bands, str):
        bands = ",".join(map(str, arguments.several("bands", bands, arguments.integer)))
    choices: dict[str, Any] = {
        "model": model,
        "options": None if options is None else plain_options(options) or None,
        "weights": weights if weights == RANDOM_WEIGHTS else _absolute("weights", weights),
        "teacher": None if teacher is None else stored_name(teacher),
        "bands": bands,
        "train_ratio": train_ratio,
        "seed": seed,
        "repeats": repeats,
        "epochs": epochs,
        "batch_size": batch_size,
        "image_size": image_size,
        "recipe": recipe,
        "nodata": nodata,
        "scaled": scaled,
        "val_ratio": val_ratio,
        "task": task,
        "balance": balance,
        "unlabelled": arguments.optional(_sources, "unlabelled", unlabelled),
        "trained_on": (
            NO_IMAGES if trained_on == NO_IMAGES else _absolute("trained_on", trained_on)
        ),
    }
    given = {name: value for name, value in choices.items() if value is not None}
    given = {name: value for name, value in vars(Settings(**given)).items() if name in given}
    source = Data.of(data, images, columns, stack)
    work = ResumableRun(arguments.path("output", output))
    inputs = [checkpoint_path(Path(given[key])) for key in ("weights", "teacher") if key in given]
    inputs += map(Path, given.get("unlabelled", ()))
    try:
        with process_group() as group, reusing_memory(), short_spins():
            decide = partial(work.decide, given, resume, overwrite, chain(inputs, files_of(source)))
            settings, resuming = group.on_rank_zero(decide)
            seeds = _train_each_seed(source, settings, given if resuming else None, work, group)
            return group.on_rank_zero(lambda: _finish(work, seeds, overwrite))
    finally:
        work.discard_if_empty()


def _train_each_seed(
    data: Data,
    settings: Settings,
    restated: dict[str, Any] | None,
    work: ResumableRun,
    group: ProcessGroup,
) -> range:
    """`restated` are the settings that were given to resume with; None is a new run."""
    seeds, resuming = range(settings.seed, settings.seed + settings.repeats), restated is not None
    unlabelled = list_unlabelled(settings.unlabelled or (), data.stack)
    early_exits = model_spec(settings.model).early_exits
    if not resuming and settings.weights not in (None, RANDOM_WEIGHTS):  # before any image is read
        group.on_rank_zero(partial(require_file, Path(str(settings.weights))))
    is_old = resuming and group.on_rank_zero(work.is_of_first_release)
    listed = first_release.listing(data) if is_old else list_scenes(data, settings)
    seen = group.on_rank_zero(partial(seen_files, settings, listed.scenes, data.stack))
    pictures = Pictures.of(listed.scenes, settings, seen)
    rules = SplitRules(pictures)
    if resuming and not group.on_rank_zero(work.has_todays_split):
        rules = SplitRules(spares_enough=False)
    for each in seeds:
        own = replace(settings, seed=each)
        splitting = first_release.split_settings(own, listed, early_exits) if is_old else own
        dataset = split(data, listed, splitting, early_exits, rules)
        if not resuming:
            refuse_seen_test_set(dataset, pictures, settings)
        _check_same_everywhere(data, dataset, unlabelled, own, group)
        if each == settings.seed and restated is not None:
            group.on_rank_zero(partial(work.check_same, dataset, unlabelled, restated))
        if resuming and group.on_rank_zero(partial(RUN.matches, work.result(each))):
            continue
        if len(seeds) > 1:
            log.info("Repeat %d of %d.", seeds.index(each) + 1, len(seeds))
        restoring = resuming and group.on_rank_zero(work.state(each).is_file)
        plan = first_release.plan(dataset, own) if is_old else make_plan(dataset, own)
        # All that can be refused is refused before an earlier unfinished run is cleared.
        scratch = work.folder.parent
        scored = without_leaks(dataset, pictures, starts_from_a_run(settings))
        experiment = Experiment(scored, unlabelled, own, plan, group, scratch, restoring)
        if each == settings.seed and not resuming:
            begin = partial(work.begin, settings, dataset, unlabelled, experiment.unlabelled)
            group.on_rank_zero(begin)
        experiment.run(work.state(each), work.result(each))
    return seeds


def _absolute(name: str, path: object) -> str | None:
    return None if path is None else str(arguments.path(name, path).resolve())


def _sources(name: str, given: object) -> tuple[str, ...] | None:
    return tuple(str(x.resolve()) for x in arguments.several(name, given, arguments.path)) or None


def _check_same_everywhere(
    data: Data,
    dataset: Dataset,
    unlabelled: Sequence[Path],
    settings: Settings,
    group: ProcessGroup,
) -> None:
    if group.world_size > 1:
        contents = content_fingerprint(dataset, replace(settings, teacher=None), unlabelled)
        ours = fingerprint(dataset), contents
        if group.on_rank_zero(lambda: ours) != ours:
            raise RsedgeError(
                f"{data} holds other images here than on the first machine. "
                "Give each the same data."
            )


def _finish(work: ResumableRun, seeds: Sequence[int], overwrite: bool) -> Metrics:
    """The run is the first seed's. Keeping the best would be choosing by the test images."""
    first, *others = (Metrics.read(work.result(seed)) for seed in seeds)
    if others:
        first = replace(first, repeats=Repeats.of([first, *others]))
        first.write(work.result(seeds[0]))
    work.finish(seeds, overwrite)
    return first
