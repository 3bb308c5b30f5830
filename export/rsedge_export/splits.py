"""The role of each scene at export. Test scenes set no range, temperature or threshold."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from rsedge_export.description.data import SceneSources
from rsedge_export.description.reading import PLAIN_READER, SceneReader
from rsedge_export.errors import ExportError
from rsedge_export.options import DataArgument
from rsedge_runtime.bundle.validation import NEEDS_UNSEEN
from rsedge_runtime.datasets import Dataset, Scene, Scenes
from rsedge_runtime.datasets.copies import without_copies
from rsedge_runtime.datasets.dataset import PARTS
from rsedge_runtime.datasets.sampling import balanced_order, strata, stratified_split
from rsedge_runtime.progress import log
from rsedge_runtime.tasks import Task

ENOUGH_TO_VALIDATE = 100
_MOST_HELD_OUT = 1000
_MOST_TESTED = 2000
_MOST_KNOWN = 512
_MOST_SPARED = 128  # of the validation set, to stand in for a training set that is not known
_MOST_VALIDATING = 5000


@dataclass(frozen=True, kw_only=True)
class ValidationSplit:
    scenes: Scenes  # for the temperature, and the thresholds of exits, `unknown` and `keep`
    unseen: bool  # whether those are known not to have trained the model
    known: Scenes  # on which the out-of-distribution detector is fitted
    reader: SceneReader = PLAIN_READER


@dataclass(frozen=True, kw_only=True)
class Split:
    dataset: Dataset  # all that was given, but for test scenes that trained the model
    calibration: Scenes  # set INT8's ranges
    held_out: Scenes  # validate INT8
    test: Scenes  # only measure the finished graphs
    seen: frozenset[Scene]  # the calibration scenes that are known to have trained the model
    validation: ValidationSplit
    reader: SceneReader


def split(
    sources: SceneSources, task: Task, classes: Sequence[str], calibration_images: int
) -> Split:
    dataset = list_scenes(sources.calibration, task, classes)
    trained_on = trained_part(dataset, sources.calibration)
    if sources.test is not None:
        dataset = replace(dataset, test=list_scenes(sources.test, task, classes).for_evaluation)
    if sources.trained_on is not None:
        trained_on = list_scenes(sources.trained_on, task, classes).train
    dataset = without_trained_tests(dataset, trained_on)
    validation, seen = validation_split(dataset, trained_on)

    # It raises at a class that the model lacks, before any image is read.
    task.truth([scene for scene in dataset.scenes if scene.label is not None], classes)
    calibration, held_out, test = quantisation_split(dataset, calibration_images)
    log.debug(
        "Split: %d images calibrate INT8, %d others validate it, and %d only test.",
        len(calibration),
        len(held_out),
        len(test),
    )
    return Split(
        dataset=dataset,
        calibration=calibration,
        held_out=held_out,
        test=test,
        seen=seen,
        validation=replace(validation, reader=sources.reader),
        reader=sources.reader,
    )


def list_scenes(data: DataArgument | None, task: Task, classes: Sequence[str]) -> Dataset:
    if data is None:
        return Dataset()
    if isinstance(data, Dataset):
        return data
    return task.read(data, classes, allow_unlabelled=True)


def trained_part(dataset: Dataset, calibration: DataArgument | None) -> Scenes | None:
    """The scenes of `calibration` that trained the model, if its split or its name says so."""
    part = None
    if calibration is not None and not isinstance(calibration, Dataset):
        part = PARTS.get(Path(calibration).stem.casefold())
    if dataset.val or dataset.test or part == "train":
        return dataset.train
    return () if part in ("val", "test") else None


def without_trained_tests(dataset: Dataset, trained_on: Scenes | None) -> Dataset:
    """No score is measured on a scene that trained the model."""
    test = _without(dataset.test, trained_on or ())
    if left_out := len(dataset.test) - len(test):
        log.info("Leaving out the %d test images that trained the model.", left_out)
    return replace(dataset, test=test)


def quantisation_split(dataset: Dataset, calibration_images: int) -> tuple[Scenes, Scenes, Scenes]:
    """INT8's calibration and held-out scenes, and the test scenes. No file has two roles."""
    train = balanced_order(_without(dataset.train, dataset.test, by_content=False))
    val = balanced_order(_without(dataset.val, dataset.test, by_content=False))
    test = dataset.test
    if (dataset.train or dataset.val) and not (train or val):
        log.warning("The calibration images are the test images, so none is reported as a test.")
        train = balanced_order(dataset.train + dataset.val)
        test = ()
    if not train:
        train = val
        val = ()
    # The network has not seen the validation images, which makes them the better ones to hold out.
    is_enough = len(val) >= ENOUGH_TO_VALIDATE
    wanted = max(calibration_images, len(set(strata(train))))
    count = wanted if is_enough else min(wanted, (len(train) + len(val)) // 2)
    calibration, rest = _take(train, val, count)
    if is_enough:
        validated = {scene.label for scene in val}
        rest = tuple(x for x in rest if x.labels is None and x.label not in validated)
    return calibration, at_most(val + rest, _MOST_HELD_OUT), at_most(test, _MOST_TESTED)


def validation_split(
    dataset: Dataset, trained_on: Scenes | None
) -> tuple[ValidationSplit, frozenset[Scene]]:
    """With the scenes that are left out of it as `trained_on`, which is None if it is not known."""
    if trained_on is None and dataset.val:
        trained_on = dataset.train
    candidates = dataset.train + dataset.val
    scenes = _without(candidates, (*(trained_on or ()), *dataset.test))
    if trained_on:
        known = trained_on
        seen = frozenset(candidates) - frozenset(scenes)
    else:
        known, scenes = _take(balanced_order(scenes), (), min(_MOST_SPARED, len(scenes) // 2))
        seen = frozenset()
    known = balanced_order(_without(known, dataset.test, by_content=False))
    validation = ValidationSplit(
        scenes=at_most(scenes, _MOST_VALIDATING),
        unseen=trained_on is not None,
        known=known[:_MOST_KNOWN],
    )
    return validation, seen


def without_first_training(second: Split, trained_first: Scenes) -> ValidationSplit:
    """A cascade's validation set: the second model's, without what trained the first."""
    validation = second.validation
    scenes = _without(validation.scenes, trained_first) if validation.unseen else ()
    if not scenes:
        raise ExportError(
            "A cascade's threshold is set on validation images that neither model trained on, and "
            f"none are known. {NEEDS_UNSEEN}"
        )
    test = second.dataset.test
    if seen := len(test) - len(_without(test, trained_first)):
        raise ExportError(
            f"The first model trained on {seen} of the {len(test)} test images, so a score "
            "of the cascade on them would be too high. Train it with the second model's run as "
            "its teacher, which shares the split, or give `test` scenes that trained neither."
        )
    return replace(validation, scenes=scenes)


def at_most(scenes: Sequence[Scene], count: int) -> Scenes:
    if len(scenes) > count:
        scenes = stratified_split(scenes, count / len(scenes), seed=0)[0]
    return balanced_order(scenes)


def _take(train: Scenes, val: Scenes, count: int) -> tuple[Scenes, Scenes]:
    """The first `count` and the rest; but half of a class that `val` lacks stays to validate it."""
    classes = strata(train)
    validated = {scene.label for scene in val}
    sizes = Counter(classes)
    taken: Counter[str] = Counter()
    chosen: dict[Scene, None] = {}
    for scene, name in zip(train, classes, strict=True):
        if len(chosen) < count and (scene.label in validated or 2 * taken[name] < sizes[name]):
            taken[name] += 1
            chosen[scene] = None
    return tuple(chosen), tuple(scene for scene in train if scene not in chosen)


def _without(scenes: Scenes, others: Scenes, by_content: bool = True) -> Scenes:
    """Often one of the two is empty, and then no path need be resolved."""
    return without_copies(scenes, others, by_content) if scenes and others else scenes
