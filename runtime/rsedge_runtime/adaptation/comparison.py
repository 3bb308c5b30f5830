"""`compare`: two bundles on the same labelled scenes."""

import math
import os
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import compress
from typing import TYPE_CHECKING

import numpy as np

from ..bundle import Bundle
from ..bundle.head import Head
from ..classifier import open_classifier
from ..datasets import Data, Scene, class_names, evaluation_set
from ..datasets.dataset import canonical, classes_of
from ..datasets.loading import prepare_scenes, raise_unreadable
from ..errors import ImageError, RsedgeError, join_names
from ..imagery.preprocessor import Preprocessor
from ..option_groups import takes
from ..options import DataOptions, DecisionOptions, ReadOptions, RunOptions
from ..progress import log, track
from ..tasks.base import Marks
from .copies import checksum
from .labels import as_classes

if TYPE_CHECKING:
    from typing_extensions import Unpack

    from .._keywords import CompareKeywords

NOT_FOR_COMPARING = ("min_confidence", "keep", "max_miss", "top")  # of the decisions

_MOST_LISTED = 100


@dataclass(frozen=True, kw_only=True)
class Difference:
    """How a bundle and another do on some scenes. Shares are fractions of 1.

    Attributes:
        images: How many.
        accuracy: The bundle's. None on a class that it lacks, whose scenes it all gets wrong.
        other_accuracy: The same of the other.
        unknown: The share that the bundle marks unknown, if it can tell.
        other_unknown: The same of the other.
        mended: How many the bundle gets right, and the other wrong.
        broken: How many the bundle gets wrong, and the other right.
        p_value: The chance of so uneven a split between those two, if neither bundle is better.
            It is from McNemar's exact test, on both sides.
    """

    images: int
    accuracy: float | None
    other_accuracy: float | None
    unknown: float | None
    other_unknown: float | None
    mended: int
    broken: int
    p_value: float


@dataclass(frozen=True, kw_only=True)
class BundleComparison:
    """A bundle against another, on the same scenes.

    Attributes:
        overall: On all of them.
        shared: On those whose classes both bundles have, if there are any.
        per_class: On those of each class. A multi-label scene is right if all its labels are.
        mended: The first 100 images that only the bundle gets right.
        broken: The first 100 that only the other gets right.
        precision: What the bundle ran in: "fp32", "fp16" or "int8".
        other_precision: The same of the other.
    """

    overall: Difference
    shared: Difference | None
    per_class: dict[str, Difference]
    mended: tuple[str, ...]
    broken: tuple[str, ...]
    precision: str
    other_precision: str


@dataclass(frozen=True, kw_only=True)
class _Results:
    """One bundle's, for each scene."""

    is_right: Marks
    is_unknown: Marks | None
    has_class: Marks
    precision: str


@takes(RunOptions, DecisionOptions, DataOptions, ReadOptions, without=NOT_FOR_COMPARING)
def compare(
    bundle: str | os.PathLike[str],
    data: str | os.PathLike[str],
    *,
    against: str | os.PathLike[str],
    **options: "Unpack[CompareKeywords]",
) -> BundleComparison:
    """Measure two bundles on the same scenes, as `rsedge evaluate --against` does.

    Args:
        bundle: The one that is judged, such as a patched one.
        data: Labelled scenes. If they come split, their test set is used. Any that a patch was
            fitted to are left out.
        against: The other, such as the one before the patch. Either may lack a class.

    Returns:
        Both accuracies, in all and by class, what was mended and broken, and a test against chance.

    Raises:
        BundleError: A bundle is missing or damaged, or lacks the precision.
        RsedgeError: An image can't be read, neither bundle has any of the classes, or only one
            of them is multi-label.

    Example:
        >>> result = compare("deployed", "labelled", against="bundle")
        >>> result.per_class["quarry"].accuracy is None, result.per_class["quarry"].mended
        (True, 0)
    """
    return compare_bundles(
        Bundle.open(bundle),
        Bundle.open(against),
        Data.at(data, DataOptions.among(options)),
        RunOptions.among(options),
        DecisionOptions.among(options),
        ReadOptions.among(options),
    )


def compare_bundles(
    bundle: Bundle,
    other: Bundle,
    data: Data,
    running: RunOptions,
    decisions: DecisionOptions,
    reading: ReadOptions,
) -> BundleComparison:
    scenes = _scenes(bundle, other, data)
    for each in (bundle, other):
        scenes = _not_learnt(scenes, each, data, reading)

    def results(each: Bundle, title: str) -> _Results:
        with open_classifier(each, running, decisions, reading, stack=data.stack) as classifier:
            stream = classifier.predict_many([x.path for x in scenes], return_errors=True)
            answers = list(track(stream, title, len(scenes)))
        raise_unreadable([x for x in answers if isinstance(x, ImageError)])
        found = [x for x in answers if not isinstance(x, ImageError)]
        given = [set(map(canonical, [x.label] if x.labels is None else x.labels)) for x in found]
        known = set(map(canonical, classifier.classes))
        return _Results(
            is_right=np.array([a == _truth(b) for a, b in zip(given, scenes, strict=True)]),
            is_unknown=None if found[0].unknown is None else np.array([x.unknown for x in found]),
            has_class=np.array([_truth(scene) <= known for scene in scenes]),
            precision=classifier.precision,
        )

    ours = results(bundle, "Evaluating")
    theirs = results(other, "Evaluating the other")

    def on(rows: Marks) -> Difference:
        return _difference(ours, theirs, rows)

    def listed(rows: Marks) -> tuple[str, ...]:
        return tuple(str(x.path.absolute()) for x in compress(scenes, rows))[:_MOST_LISTED]

    shared = ours.has_class & theirs.has_class
    rows = {name: np.array([name in classes_of(x) for x in scenes]) for name in class_names(scenes)}
    return BundleComparison(
        overall=on(np.ones(len(scenes), bool)),
        shared=on(shared) if shared.any() else None,
        per_class={name: on(each) for name, each in rows.items()},
        mended=listed(ours.is_right & ~theirs.is_right),
        broken=listed(~ours.is_right & theirs.is_right),
        precision=ours.precision,
        other_precision=theirs.precision,
    )


def mcnemar(mended: int, broken: int) -> float:
    """The exact two-sided p-value."""
    count = mended + broken
    whole = math.lgamma(count + 1) - count * math.log(2)
    logs = (
        whole - math.lgamma(k + 1) - math.lgamma(count - k + 1)
        for k in range(min(mended, broken) + 1)
    )
    return min(2 * sum(map(math.exp, logs)), 1.0)


def _scenes(bundle: Bundle, other: Bundle, data: Data) -> Sequence[Scene]:
    has_tags = bundle.task.no_labels is not None
    if has_tags != (other.task.no_labels is not None):
        raise RsedgeError(
            f"{bundle.path} is {bundle.task.name}, and {other.path} {other.task.name}, so their "
            "accuracies mean different things. Evaluate each by itself."
        )
    classes = tuple(dict.fromkeys(bundle.manifest.classes + other.manifest.classes))
    scenes: Sequence[Scene] = evaluation_set(bundle.task.read(data, classes))
    if not has_tags:
        scenes = as_classes(scenes, classes)
    if set(map(canonical, classes)).isdisjoint(map(canonical, class_names(scenes))):
        raise RsedgeError(
            f"Neither bundle has any class of {data}. Theirs are {join_names(classes, 50)}. "
            "Rename the images' folders or labels."
        )
    return scenes


def _not_learnt(
    scenes: Sequence[Scene], bundle: Bundle, data: Data, reading: ReadOptions
) -> Sequence[Scene]:
    """A patch gets nearly all of its own labels right, however little it has mended."""
    if (head := Head.of(bundle)) is None:
        return scenes
    preprocessor = Preprocessor(bundle.manifest.preprocessing, reading, stack=data.stack)
    is_learnt = np.isin(list(map(checksum, prepare_scenes(scenes, preprocessor))), head.learnt)
    if is_learnt.all():
        raise RsedgeError(
            f"The patch of {bundle.path} was fitted to all the scenes of {data}, so they would "
            "flatter it. Give other scenes. `rsedge adapt` has cross-validated it on these."
        )
    if is_learnt.any():
        log.warning(
            "Leaving out the %d scenes that %s was adapted to.", sum(is_learnt), bundle.path
        )
    return list(compress(scenes, ~is_learnt))


def _truth(scene: Scene) -> set[str]:
    return set(map(canonical, classes_of(scene)))


def _difference(ours: _Results, theirs: _Results, rows: Marks) -> Difference:
    def accuracy(each: _Results) -> float | None:
        return float(each.is_right[rows].mean()) if each.has_class[rows].any() else None

    def unknown(each: _Results) -> float | None:
        return None if each.is_unknown is None else float(each.is_unknown[rows].mean())

    mended = int((ours.is_right & ~theirs.is_right)[rows].sum())
    broken = int((~ours.is_right & theirs.is_right)[rows].sum())
    return Difference(
        images=int(rows.sum()),
        accuracy=accuracy(ours),
        other_accuracy=accuracy(theirs),
        unknown=unknown(ours),
        other_unknown=unknown(theirs),
        mended=mended,
        broken=broken,
        p_value=mcnemar(mended, broken),
    )
