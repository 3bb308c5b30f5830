"""What a classifier says of one image."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from ..imagery.geo.positions import Position


@dataclass(frozen=True, eq=False)
class Prediction:
    """The result for one image. It shares no memory with the classifier.

    Attributes:
        label: The most likely class.
        confidence: Its probability.
        probabilities: Of every class, in the order of `Classifier.classes`. A multi-label model's
            don't add up to 1.
        path: The image's file, or None for one that was given in memory.
        exit: The early exit that answered, counted from 1. A plain model has one.
        uncertain: Whether the confidence is below the classifier's `min_confidence`.
        labels: Of a multi-label model, every class with a probability above its threshold, the
            most likely first. Otherwise None.
        unknown: Whether the scene is unlike the training data. None if the bundle can't tell.
        keep: With the classifier's `keep`, whether the scene may be wanted, or is unknown.
        top: With the classifier's `top`, the likeliest classes and their probabilities.
        time: Of a video's frame, the seconds since the first.
        position: Where a video's frame was taken, if its telemetry says.
        dropped: Whether a live stream had no time to classify the frame. It is then kept and
            uncertain, its `label` is empty, and its probabilities are 0.
    """

    label: str
    confidence: float
    probabilities: NDArray[np.float32] = field(repr=False)
    path: str | None = None
    exit: int = 1
    uncertain: bool = False
    labels: tuple[str, ...] | None = None
    unknown: bool | None = None
    keep: bool | None = None
    top: tuple[tuple[str, float], ...] | None = None
    time: float | None = None
    position: Position | None = None
    dropped: bool = False
