"""The out-of-distribution (OOD) score of an image, in standard deviations of known scenes.

It adds up the Mahalanobis distance from the training set at three depths (Lee et al., NeurIPS
2018), and how little the best logit stands out. Broken frames can lie close to a plain class, so
each kind also has a linear detector on the early features, which overrules the sum.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from sklearn.linear_model import LogisticRegression

from rsedge_export.calibration.ood.feature_hooks import FeatureHook
from rsedge_export.calibration.ood.nodes import NodeWriter
from rsedge_export.graph.editing import GraphBuilder
from rsedge_runtime.bundle.manifest import NOVELTY_NAME, OUTPUT_NAME
from rsedge_runtime.imagery.corruptions.failed_frames import KINDS

Array = NDArray[Any]
Features = Mapping[str, Array]  # a stage's logits and pooled hooks, by their tensors' names

_CORRUPTED_FROM = 3.0
_MOST_SCORE = 12.0
_LEAST_SPREAD = 0.05
_MOST_NUMBERS = 64 * 384  # in one covariance's directions


class _Use(NamedTuple):
    weight: float  # in the sum
    rank: int  # the covariance's directions that are kept
    shrinkage: float  # of the covariance, towards a sphere


_USES = {"early": _Use(1, 48, 0.02), "deep": _Use(2, 64, 0.05), "last": _Use(0.5, 16, 0.1)}


@dataclass(frozen=True)
class _Distance:
    """The logarithm of the squared one. A mean for each class would be larger, and no better."""

    hook: FeatureHook
    weight: float
    gain: Array
    offset: Array
    directions: Array  # scaled so that x - x D'D is white

    @classmethod
    def fit(cls, hook: FeatureHook, features: Array) -> "_Distance":
        x = _unit(features, hook)
        weight, rank, shrinkage = _USES[hook.role]
        variances = x.var(axis=0)
        width = x.shape[1]
        gain = 1 / np.sqrt(variances + 0.01 * variances.mean() + 1e-10)
        _, lengths, axes = np.linalg.svd((x - x.mean(axis=0)) * gain, full_matrices=False)
        rank = max(min(rank, width - 1, len(x) // 3, _MOST_NUMBERS // width), 1)
        spreads = lengths**2 / len(x)
        sphere = shrinkage * spreads.sum() / width + 1e-12
        rest = (1 - shrinkage) * spreads[rank:].sum() / (width - rank) + sphere
        kept = np.sqrt(rest / ((1 - shrinkage) * spreads[:rank] + sphere))
        directions = axes[:rank] * np.sqrt(np.maximum(1 - kept, 0))[:, None]
        return cls(hook, weight, gain, -x.mean(axis=0) * gain, directions)

    def __call__(self, features: Features) -> Array:
        x = _unit(features[self.hook.pooled], self.hook) * self.gain + self.offset
        white = x - x @ self.directions.T @ self.directions
        return np.asarray(np.log((white**2).sum(axis=1) + 1e-3))

    def write(self, nodes: NodeWriter) -> str:
        x = self.hook.pooled
        if self.hook.role != "early":
            x = nodes("Div", x, nodes("Sqrt", nodes.squared_length(x, 1e-12)))
        x = nodes("Add", nodes("Mul", x, self.gain), self.offset)
        directions = nodes.constant(self.directions)
        white = nodes("Sub", x, nodes("MatMul", nodes("Gemm", x, directions, transB=1), directions))
        return nodes("Log", nodes.squared_length(white, 1e-3))


class _LogitMargin:
    """The mean logit less the largest."""

    weight = 0.5

    def __call__(self, features: Features) -> Array:
        logits = features[OUTPUT_NAME]
        return np.asarray(logits.mean(axis=1) - logits.max(axis=1))

    def write(self, nodes: NodeWriter) -> str:
        return nodes("Sub", *(nodes.reduce(op, OUTPUT_NAME) for op in ("ReduceMean", "ReduceMax")))


@dataclass(frozen=True)
class OodScorer:
    parts: Sequence[_Distance | _LogitMargin]
    weights: Array
    bias: float
    detectors: tuple[str, Array, Array] | None  # the features that they read, weights and biases

    @classmethod
    def fit(
        cls,
        hooks: Sequence[FeatureHook],
        trained: Features,
        unseen: Features,
        corrupted: Features,
        uses_logits: bool,
    ) -> "OodScorer":
        """The network knows the `trained` scenes too well for them to set the scale."""
        parts: list[_Distance | _LogitMargin] = [_LogitMargin()] if uses_logits else []
        parts += [_Distance.fit(hook, trained[hook.pooled]) for hook in hooks]
        values = np.stack([part(unseen) for part in parts], axis=1)
        weights = [part.weight for part in parts] / np.maximum(values.std(axis=0), _LEAST_SPREAD)
        weights /= max((values @ weights).std(), 0.5)
        early = next((hook.pooled for hook in hooks if hook.role == "early"), None)
        detectors = (early, *_detectors(trained[early], corrupted[early])) if early else None
        return cls(parts, weights, -float((values @ weights).mean()), detectors)

    def __call__(self, features: Features) -> Array:
        score = np.stack([part(features) for part in self.parts], axis=1) @ self.weights + self.bias
        if self.detectors:
            name, weights, biases = self.detectors
            score = np.maximum(score, (features[name] @ weights.T + biases).max(axis=1))
        return np.asarray(np.minimum(score, _MOST_SCORE), np.float32)

    def write(self, builder: GraphBuilder) -> None:
        """The same as nodes, from the pooled hooks on."""
        nodes = NodeWriter(builder, f"{NOVELTY_NAME}_")
        values = nodes("Concat", *(part.write(nodes) for part in self.parts), axis=1)
        scores = nodes("Gemm", values, self.weights[None], [self.bias], transB=1)
        if self.detectors:
            scores = nodes("Concat", scores, nodes("Gemm", *self.detectors, transB=1), axis=1)
        builder.reduce("ReduceMax", nodes("Min", scores, _MOST_SCORE), [1], NOVELTY_NAME)


def _unit(features: Array, hook: FeatureHook) -> Array:
    """The length of deep features says how sure the network is, which its logits tell already."""
    x = features.astype(np.float64)
    return x if hook.role == "early" else x / np.sqrt((x**2).sum(axis=1, keepdims=True) + 1e-12)


def _detectors(known: Array, corrupted: Array) -> tuple[Array, Array]:
    """For each kind, the weights and the bias of a score that few known scenes come near."""
    both = np.concatenate([known, corrupted]).astype(np.float64)
    mean = both.mean(axis=0)
    spread = both.std(axis=0) + 1e-6
    weights = []
    biases = []
    for kind in range(KINDS):
        x = (np.concatenate([known, corrupted[kind::KINDS]]) - mean) / spread
        is_corrupted = np.arange(len(x)) >= len(known)
        fitted = LogisticRegression(C=3, class_weight="balanced", max_iter=1000).fit(
            x, is_corrupted
        )
        # Calm water is as good as blank. Where it is a class, a blank frame can't be told from it.
        excess = max(np.quantile(fitted.decision_function(x[~is_corrupted]), 0.995) + 2, 0)
        weights.append(fitted.coef_[0] / spread)
        biases.append(fitted.intercept_[0] - weights[-1] @ mean - excess + _CORRUPTED_FROM)
    return np.array(weights), np.array(biases)
