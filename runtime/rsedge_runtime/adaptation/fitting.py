"""Fitting a head to new labels, beside what the bundle remembers of its training scenes.

The constants were chosen on EuroSAT, and on parts of RSSCN7 and UC Merced's test set that
benchmarks/adaptation.py doesn't use.
"""

from dataclasses import dataclass, replace

import numpy as np

from ..bundle import Logits
from ..bundle.head import LEAST_DISTANCE, NETWORK_SHARE, Head, Prototypes, gated, squared_distances
from ..bundle.memory import Memory
from ..inference.postprocess import ood_threshold
from ..options import DEFAULT_UNKNOWN_RATE
from ..tasks.base import Array, Marks
from .labels import MOST_LABELS
from .regression import Layer, Ridge, Solution

LEAST_TO_CALIBRATE = 10  # labels, as at export

_NEW_CLASS_TARGET = 1.35  # beside 1, as no remembered scene speaks for such a class
_GATE_RANGE = 0.25, 0.55  # in which it opens, where remembered scenes are 0 and new ones 1
_PROTOTYPE_SCENES = 3  # how many labels an earlier patch's prototype counts as
_SHARPNESSES = np.geomspace(1 / 4, 4, 41)
_LEAST_SPREAD = 0.05
_MOST_FOLDS = 20


@dataclass(frozen=True)
class _Noise:
    remembered: float
    new: float


_LAYER_NOISE = _Noise(remembered=0.6, new=0.03)
_GATE_NOISE = _Noise(remembered=0.12, new=0.015)


@dataclass(frozen=True, kw_only=True)
class Examples:
    """The newly labelled scenes."""

    features: Array  # scenes x views x features, scaled. The first view is the scene as it is.
    logits: Logits  # the network's own, for the first view
    ood_scores: Array  # the network's own, as scenes x views; zeros if it gives none
    labels: Array
    checksums: Array


@dataclass(frozen=True, kw_only=True)
class Fit:
    """A head, and what the examples get from one that was fitted without them."""

    head: Head
    scored: Marks  # those that no earlier head has learnt, which leaving out would not undo
    logits: Logits  # of the scored ones
    ood_scores: Array | None  # of every view, if they are enough to tell unknown scenes by


def fit_head(
    memory: Memory,
    examples: Examples,
    classes: int,
    temperature: float,
    most_ood_score: float | None,
    earlier: Head | None = None,
) -> Fit:
    """It starts from any `earlier` head, whose prototypes stand in for that one's examples."""
    kept = earlier.prototypes if earlier else _no_prototypes(memory.features.shape[1])
    learnt = earlier.learnt if earlier else examples.checksums[:0]
    scored = ~np.isin(examples.checksums, learnt)
    known_logits = memory.logits[memory.known]
    network_classes = known_logits.shape[1]
    # The new layer is fitted in units of the lead that a class usually has.
    lead = max(float(known_logits.max(axis=1).mean()), 1e-3)
    layer, gate = _solve(memory, known_logits / lead, kept, examples, classes, earlier)

    low, high = _GATE_RANGE
    prototypes, ood_scores = _fit_prototypes(examples, most_ood_score)
    head = Head(
        scaler=memory.scaler,
        network_classes=network_classes,
        temperature=temperature,
        scale=1,
        weights=np.concatenate([layer.weights, gate.weights / (high - low)]),
        biases=np.concatenate([layer.biases, (gate.biases - low) / (high - low)]),
        prototypes=_updated(kept, prototypes),
        learnt=np.concatenate([learnt, examples.checksums[scored]])[-MOST_LABELS:],
    )
    old = examples.logits[scored] @ head.carry_over
    new = layer.left_out[scored]
    opening = (gate.left_out[scored, 0] - low) / (high - low)
    scale = earlier.scale if earlier else lead / temperature
    if len(old) >= LEAST_TO_CALIBRATE:
        scales = _SHARPNESSES * lead / temperature
        losses = [_loss(gated(old, x * new, opening), examples.labels[scored]) for x in scales]
        scale = scales[np.argmin(losses)]
    factors = np.append(np.full(classes, scale), 1)
    weights = head.weights * factors[:, None]
    return Fit(
        head=replace(head, scale=scale, weights=weights, biases=head.biases * factors),
        scored=scored,
        logits=gated(old, scale * new, opening),
        ood_scores=ood_scores,
    )


def _solve(
    memory: Memory,
    known_targets: Array,
    kept: Prototypes,
    examples: Examples,
    classes: int,
    earlier: Head | None,
) -> tuple[Solution, Solution]:
    """The new layer, and the gate. Remembered scenes need no labels: they keep their logits."""
    known, network_classes = known_targets.shape
    heights = np.where(np.arange(classes) < network_classes, 1, _NEW_CLASS_TARGET)
    targets = np.diag(heights) - 1 / network_classes
    padded = np.pad(known_targets, ((0, 0), (0, classes - network_classes)))
    is_new = np.arange(known + len(kept.labels)) >= known
    remembered = np.concatenate([memory.features[memory.known], kept.features])
    ridge = Ridge(remembered, examples.features, _folds(examples.labels))

    def solve(old: Array, new: Array, noise: _Noise, prior: Layer) -> Solution:
        old_noise = np.where(is_new, noise.new / _PROTOTYPE_SCENES, noise.remembered)
        return ridge.solve(old, old_noise, new, noise.new, prior)

    layer, gate = _priors(earlier, classes, remembered.shape[1])
    old_targets = np.concatenate([padded, targets[kept.labels]])
    return (
        solve(old_targets, targets[examples.labels], _LAYER_NOISE, layer),
        solve(is_new[:, None], np.ones((len(examples.labels), 1)), _GATE_NOISE, gate),
    )


def _priors(earlier: Head | None, classes: int, width: int) -> tuple[Layer, Layer]:
    """The layer and the gate of an earlier head, as they were fitted, or else zeros."""
    layer = Layer(np.zeros((classes, width)), np.zeros(classes))
    if earlier is None:
        return layer, Layer(np.zeros((1, width)), np.zeros(1))
    count = len(earlier.weights) - 1
    layer.weights[:count] = earlier.weights[:count] / earlier.scale
    layer.biases[:count] = earlier.biases[:count] / earlier.scale
    low, high = _GATE_RANGE
    return layer, Layer(
        earlier.weights[count:] * (high - low), earlier.biases[count:] * (high - low) + low
    )


def _folds(labels: Array) -> Array:
    """Each has one scene of every class, or more. A scene that is left out alone would find its
    own class the rarest."""
    if len(np.unique(labels)) == len(labels):
        return np.arange(len(labels))
    ranks = np.tril(labels[:, None] == labels, -1).sum(axis=1)
    return np.asarray(ranks % _MOST_FOLDS)


def _loss(logits: Logits, labels: Array) -> float:
    """The cross-entropy, with half a mistake added, or labels that are all right would end it."""
    precise = logits.astype(np.float64)
    logs = precise - np.logaddexp.reduce(precise, axis=1, keepdims=True)
    mistaken = np.log(np.maximum(1 - np.exp(logs.max(axis=1)), 1e-15))
    return float(-logs[np.arange(len(labels)), labels].sum() - 0.5 * mistaken.mean())


def _fit_prototypes(
    examples: Examples, most_ood_score: float | None
) -> tuple[Prototypes, Array | None]:
    """Their scores pass the bundle's threshold as seldom as its own validation set's do."""
    labels, own, counts = np.unique(examples.labels, return_inverse=True, return_counts=True)
    scenes = examples.features.mean(axis=1)
    means = np.stack([scenes[own == index].mean(axis=0) for index in range(len(labels))])
    distances = squared_distances(examples.features, means)
    for row, index in enumerate(own):
        distances[row, :, index] = np.inf
        if (others := counts[index] - 1) > 0:
            without = (means[index] * counts[index] - scenes[row]) / others
            distances[row, :, index] = np.square(examples.features[row] - without).sum(axis=1)
    logs = np.log(distances.min(axis=2) + LEAST_DISTANCE)

    slope = 0.0
    offset = 0.0
    scores = None
    if most_ood_score is not None and len(scenes) >= LEAST_TO_CALIBRATE:
        slope = 1 / max(float(logs.std()), _LEAST_SPREAD)
        sums = slope * logs + NETWORK_SHARE * examples.ood_scores
        offset = most_ood_score - ood_threshold(sums, DEFAULT_UNKNOWN_RATE)
        scores = sums + offset
    prototypes = Prototypes(
        features=means,
        labels=labels,
        slopes=np.full(len(labels), slope),
        offsets=np.full(len(labels), offset),
    )
    return prototypes, scores


def _no_prototypes(width: int) -> Prototypes:
    none = np.zeros(0, np.intp)
    return Prototypes(features=np.zeros((0, width)), labels=none, slopes=none, offsets=none)


def _updated(old: Prototypes, new: Prototypes) -> Prototypes:
    """A class has only its newest, or each patch would be larger than the last."""
    rows = ~np.isin(old.labels, new.labels)
    return Prototypes(**{k: np.concatenate([x, vars(old)[k][rows]]) for k, x in vars(new).items()})
