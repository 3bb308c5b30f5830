"""Which scenes do what at export. Test scenes set no range, temperature or threshold."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace

from rsedge_runtime.datasets import Dataset, Scene, Scenes
from rsedge_runtime.datasets.copies import without_copies
from rsedge_runtime.datasets.sampling import balanced_order, strata, stratified_split
from rsedge_runtime.progress import log

ENOUGH_TO_VALIDATE = 100
_MOST_HELD_OUT, _MOST_TESTED = 1000, 2000
_MOST_KNOWN, _MOST_SPARED, _MOST_VALIDATING = 512, 128, 5000


@dataclass(frozen=True)
class ValidationSplit:
    known: Scenes  # what `unknown` is measured against
    validation: Scenes  # for the temperature, and the thresholds of exits, `unknown` and `keep`
    unseen: bool  # whether those are known not to have trained the model
    seen: frozenset[Scene] = frozenset()  # the calibration scenes that are known to have trained it


def assign_roles(dataset: Dataset, calibration_images: int) -> tuple[Scenes, Scenes, Scenes]:
    """INT8's calibration and held-out scenes, and the test scenes. No file has two roles."""
    train, val = (
        balanced_order(without_copies(part, dataset.test, by_content=False))
        for part in (dataset.train, dataset.val)
    )
    test = dataset.test
    if (dataset.train or dataset.val) and not (train or val):
        log.warning("The calibration images are the test images, so none is reported as a test.")
        train, test = balanced_order(dataset.train + dataset.val), ()
    if not train:
        train, val = val, ()
    # The network has not seen the validation images, which makes them the better ones to hold out.
    is_enough = len(val) >= ENOUGH_TO_VALIDATE
    wanted = max(calibration_images, len(set(strata(train))))
    count = wanted if is_enough else min(wanted, (len(train) + len(val)) // 2)
    calibration, rest = _calibrating(train, val, count)
    if is_enough:
        validated = {scene.label for scene in val}
        rest = tuple(x for x in rest if x.labels is None and x.label not in validated)
    return calibration, at_most(val + rest, _MOST_HELD_OUT), at_most(test, _MOST_TESTED)


def _calibrating(train: Scenes, val: Scenes, count: int) -> tuple[Scenes, Scenes]:
    """The first `count` and the rest; but half of a class that `val` lacks stays to validate it."""
    classes, validated = strata(train), {scene.label for scene in val}
    sizes, taken, chosen = Counter(classes), Counter[str](), dict[Scene, None]()
    for scene, name in zip(train, classes, strict=True):
        if len(chosen) < count and (scene.label in validated or 2 * taken[name] < sizes[name]):
            taken[name] += 1
            chosen[scene] = None
    return tuple(chosen), tuple(scene for scene in train if scene not in chosen)


def without_trained_tests(dataset: Dataset, trained_on: Scenes | None) -> Dataset:
    """No score is measured on a scene that trained the model."""
    test = without_copies(dataset.test, trained_on or ())
    if left_out := len(dataset.test) - len(test):
        log.info("Leaving out the %d test images that trained the model.", left_out)
    return replace(dataset, test=test)


def validation_split(dataset: Dataset, trained_on: Scenes | None) -> ValidationSplit:
    """`trained_on` are the scenes that trained the model, if those are known."""
    if trained_on is None and dataset.val:
        trained_on = dataset.train
    others = dataset.train + dataset.val
    validation = without_copies(others, (*(trained_on or ()), *dataset.test))
    seen = frozenset(others) - frozenset(validation) if trained_on else frozenset()
    if not (known := trained_on):
        known, validation = _calibrating(
            balanced_order(validation), (), min(_MOST_SPARED, len(validation) // 2)
        )
    known = balanced_order(without_copies(known, dataset.test, by_content=False))[:_MOST_KNOWN]
    return ValidationSplit(
        known=known,
        validation=at_most(validation, _MOST_VALIDATING),
        unseen=trained_on is not None,
        seen=seen,
    )


def at_most(scenes: Sequence[Scene], count: int) -> Scenes:
    if len(scenes) > count:
        scenes = stratified_split(scenes, count / len(scenes), seed=0)[0]
    return balanced_order(scenes)
