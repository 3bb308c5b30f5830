"""What a classifier says of one image."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..bundle.manifest import Manifest
from ..imagery.geo.positions import Located, Place, Position
from ..options import DecisionOptions
from ..tasks import TASKS

PixelWindow = tuple[int, int, int, int]

# In the order of a row. New ones go last, as programs may count on finding a column in its place.
KEYS = (
    *("path", "label", "confidence", "exit", "uncertain", "labels", "time", "longitude"),
    *("latitude", "unknown", "keep", "top", "located", "window", "ood_score", "dropped"),
)
PLACE_KEYS = ("longitude", "latitude", "located")
_DECIMALS = 6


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
        position: Where it lies, if its georeferencing, tags or telemetry say.
        dropped: Whether a live stream had no time to classify the frame. It is then kept and
            uncertain, its `label` is empty, and its probabilities are 0.
        located: Whether `position` is that of the "ground" in its middle, or only the "camera"'s.
        window: Of a tile, the x, y, width and height of the box around it, in the picture's pixels.
        ood_score: How unlike the training data it is. Above a threshold, it is `unknown`.
        embedding: With the classifier's `embeddings`, the input of the network's last layer. None
            for an image that left at an earlier exit.
        columns: The keys that `to_dict` gives for every result of its classifier.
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
    located: Located | None = None
    window: tuple[int, int, int, int] | None = None
    ood_score: float | None = None
    embedding: NDArray[np.float32] | None = field(default=None, repr=False)
    columns: tuple[str, ...] = field(default=KEYS[:3], repr=False)

    @property
    def longitude(self) -> float | None:
        """Of its `position`, in degrees east."""
        return None if self.position is None else self.position.longitude

    @property
    def latitude(self) -> float | None:
        """Of its `position`, in degrees north."""
        return None if self.position is None else self.position.latitude

    def to_dict(self) -> dict[str, Any]:
        """Convert it to plain values, which `json.dumps` takes.

        Returns:
            The keys and values of its row in the JSON of `rsedge predict`.

        Example:
            >>> row = Classifier("bundle").predict("scenes/forest/forest_001.jpg").to_dict()
            >>> row["label"], list(row)[:3]
            ('forest', ['path', 'label', 'confidence'])
        """
        values = {key: getattr(self, key) for key in KEYS}
        values["confidence"] = round(self.confidence, _DECIMALS)
        if self.labels is not None:
            values["labels"] = list(self.labels)
        if self.top is not None:
            values["top"] = [{"label": x, "confidence": round(p, _DECIMALS)} for x, p in self.top]
        if self.window is not None:
            values["window"] = list(self.window)
        if (score := self.ood_score) is not None:
            values["ood_score"] = round(float(score), _DECIMALS) if math.isfinite(score) else None
        defaults = {"exit": 1, "uncertain": False, "dropped": False}
        return {k: x for k, x in values.items() if k in self.columns or x != defaults.get(k)}


def placed(result: Prediction, place: Place) -> Prediction:
    return replace(result, position=place.position, located=place.located)


def columns_of(manifest: Manifest, decisions: DecisionOptions) -> tuple[str, ...]:
    """The keys that a model and its options give every result, whatever the image."""
    extras = {
        "exit": len(manifest.exit_macs) > 1,
        "uncertain": decisions.min_confidence,
        "labels": "labels" in TASKS[manifest.task].columns,
        "unknown": manifest.tells_unknown or manifest.no_unknown,  # format 1 has neither
        "keep": decisions.keep,
        "top": decisions.top,
        "ood_score": manifest.tells_unknown,
    }
    return (*KEYS[:3], *filter(extras.get, extras))
