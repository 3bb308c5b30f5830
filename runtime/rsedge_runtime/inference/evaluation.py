"""Accuracy figures from a model's logits for labelled scenes."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import compress
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from ..tasks import SINGLE_LABEL, Task
from ..tasks.base import Marks
from ..tasks.metrics import wilson_interval
from .conformal import Keeping

if TYPE_CHECKING:  # classifying needs none of that package, which is slow to import
    from ..datasets import Scene

_MOST_MISTAKES = 24
_BINS = 15
RESULT_FORMAT_VERSION = 1  # of every result JSON: evaluate, benchmark and a run's metrics


@dataclass(frozen=True)
class ExitUse:
    """Where the images left a model with early exits, and what that cost.

    Attributes:
        images: How many left at each exit.
        mean_macs: The mean multiply-accumulates of an image.
        mean_cost: The same, as a share of full depth.
    """

    images: tuple[int, ...]
    mean_macs: float
    mean_cost: float

    @classmethod
    def of(cls, images: Sequence[int], macs: Sequence[int]) -> "ExitUse":
        mean = float(np.average(macs, weights=images))
        return cls(images=tuple(images), mean_macs=mean, mean_cost=mean / macs[-1])


@dataclass(frozen=True)
class Mistake:
    """An image that got the wrong class.

    Attributes:
        path: Its file.
        label: Its true class. A multi-label model's several are joined by ";".
        predicted: The class that it got, or the classes.
        confidence: The probability of that answer.
    """

    path: str
    label: str
    predicted: str
    confidence: float


@dataclass(frozen=True)
class ClassFigures:
    """How well one class is found.

    Attributes:
        precision: Of the images that were given it, the share that have it. None if none was.
        recall: Of the images that have it, the share that were given it. None if none has.
        f1: Their harmonic mean. None if no image has it or was given it.
        images: How many have it.
        recall_interval: The recall's 95% Wilson interval.
    """

    precision: float | None
    recall: float | None
    f1: float | None
    images: int
    recall_interval: tuple[float, ...] | None

    @classmethod
    def of(cls, truth: Marks, given: Marks) -> "ClassFigures":
        hits = int((truth & given).sum())
        count = int(truth.sum())
        taken = int(given.sum())
        return cls(
            precision=_share(hits, taken),
            recall=_share(hits, count),
            f1=_share(2 * hits, count + taken),
            images=count,
            recall_interval=wilson_interval(hits, count) if count else None,
        )


@dataclass(frozen=True)
class ConfidenceBin:
    """A point of the reliability diagram.

    Attributes:
        confidence: The mean of the answers in the bin.
        accuracy: The share of them that are right.
        answers: How many there are.
    """

    confidence: float
    accuracy: float
    answers: int


@dataclass(frozen=True)
class Robustness:
    """How a model does on the same scenes under one corruption.

    Attributes:
        description: What was done to them.
        accuracy: As `Evaluation` has it, like the figures below.
        accuracy_interval: Its 95% Wilson interval.
        mean_average_precision: Of a multi-label or binary model.
        unknown: The share of the images that were marked unknown, if the model can tell.
        unmarked_errors: The share that got a wrong answer, and were not marked unknown.
        exits: For a model with early exits, where the images left.
        keep: With the classifier's `keep`, what that loses and saves.
    """

    description: str
    accuracy: float
    accuracy_interval: tuple[float, ...] | None = None
    mean_average_precision: float | None = None
    unknown: float | None = None
    unmarked_errors: float | None = None
    exits: ExitUse | None = None
    keep: Keeping | None = None

    @classmethod
    def of(cls, result: "Evaluation", description: str) -> "Robustness":
        return cls(
            description=description,
            accuracy=result.accuracy,
            accuracy_interval=result.accuracy_interval,
            mean_average_precision=result.mean_average_precision,
            unknown=result.unknown,
            unmarked_errors=result.unmarked_errors,
            exits=result.exits,
            keep=result.keep,
        )


@dataclass(frozen=True)
class Evaluation:
    """A model's accuracy on labelled scenes.

    Attributes:
        accuracy: The top-1 accuracy, as a fraction of 1. Of a multi-label model, the subset
            accuracy: the share of images that get exactly their classes.
        top5_accuracy: The share of images that have a class among the five most likely.
        images: How many were classified.
        classes: The model's class names.
        per_class_accuracy: Each class's recall, or None for a class with no images.
        confusion: The confusion matrix, as `confusion[true][predicted]` in the order of `classes`.
            It is empty for a multi-label model.
        backend: What ran the network.
        precision: "fp32", "fp16" or "int8".
        mistakes: The 24 most confident ones.
        exits: For a model with early exits, where the images left.
        task: "single-label", "binary" or "multi-label".
        mean_average_precision: Of a multi-label model, over the classes that some image has. Of a
            binary one, the average precision of its second class.
        per_class: Each class's precision, recall and F1.
        macro_f1: The mean F1 of the classes that some image has or was given.
        accuracy_interval: The accuracy's 95% Wilson interval.
        calibration_error: The expected calibration error: the mean gap between confidence and
            accuracy, over 15 equal bins. A multi-label model's is over each image and class.
        reliability: The bins that hold any answers.
        unknown: The share of the images that were marked unknown, if the model can tell.
        keep: With the classifier's `keep`, what that loses and saves.
        unmarked_errors: The share of the images that got a wrong answer and were not marked
            unknown, if the model can tell.
        corruptions: If they were asked for, the figures under each corruption, by its name.
    """

    accuracy: float
    top5_accuracy: float
    images: int
    classes: tuple[str, ...]
    per_class_accuracy: dict[str, float | None]
    confusion: tuple[tuple[int, ...], ...]
    backend: str
    precision: str
    mistakes: tuple[Mistake, ...] = ()
    exits: ExitUse | None = None
    task: str = SINGLE_LABEL.name
    mean_average_precision: float | None = None
    per_class: dict[str, ClassFigures] | None = None
    macro_f1: float | None = None
    accuracy_interval: tuple[float, ...] | None = None
    calibration_error: float | None = None
    reliability: tuple[ConfidenceBin, ...] | None = None
    unknown: float | None = None
    keep: Keeping | None = None
    unmarked_errors: float | None = None
    corruptions: dict[str, Robustness] | None = None


def score(
    task: Task,
    rows: Iterable[NDArray[Any]],
    scenes: Sequence["Scene"],
    classes: Sequence[str],
    backend: str,
    precision: str,
) -> Evaluation:
    """Compare each image's logits with its true classes."""
    truth = task.truth(scenes, classes)  # an unknown class is refused before the work
    logits = np.stack(list(rows))
    given = task.decide(logits)
    confidence = task.confidence(logits)
    top5 = np.argsort(-logits, axis=1, kind="stable")[:, :5]
    per_class = dict(zip(classes, map(ClassFigures.of, truth.T, given.T), strict=True))
    scores = [each.f1 for each in per_class.values() if each.f1 is not None]

    def mistake(row: int) -> Mistake:
        return Mistake(
            path=str(scenes[row].path.absolute()),
            label=";".join(compress(classes, truth[row])),
            predicted=";".join(compress(classes, given[row])),
            confidence=float(confidence[row]),
        )

    wrong = np.flatnonzero((given != truth).any(axis=1)).tolist()
    return Evaluation(
        accuracy=task.accuracy(logits, truth),
        top5_accuracy=float(np.take_along_axis(truth, top5, axis=1).any(axis=1).mean()),
        images=len(scenes),
        classes=tuple(classes),
        per_class_accuracy={name: each.recall for name, each in per_class.items()},
        confusion=task.confusion(truth, given),
        backend=backend,
        precision=precision,
        mistakes=tuple(map(mistake, sorted(wrong, key=lambda x: -confidence[x])[:_MOST_MISTAKES])),
        task=task.name,
        mean_average_precision=task.mean_average_precision(logits, truth),
        per_class=per_class,
        macro_f1=float(np.mean(scores)) if scores else None,
        accuracy_interval=wilson_interval(len(scenes) - len(wrong), len(scenes)),
        calibration_error=calibration_error(task, logits, truth),
        reliability=_reliability(*task.decisions(logits, truth)),
    )


def calibration_error(task: Task, logits: NDArray[Any], truth: Marks) -> float:
    bins = _reliability(*task.decisions(logits, truth))
    gaps = [abs(each.confidence - each.accuracy) for each in bins]
    return float(np.average(gaps, weights=[each.answers for each in bins]))


def _reliability(confidence: NDArray[Any], right: Marks) -> tuple[ConfidenceBin, ...]:
    places = np.ceil(confidence * _BINS)
    return tuple(
        ConfidenceBin(float(confidence[x].mean()), float(right[x].mean()), int(x.sum()))
        for x in (places == place for place in np.unique(places))
    )


def _share(part: int, whole: int) -> float | None:
    return part / whole if whole else None
