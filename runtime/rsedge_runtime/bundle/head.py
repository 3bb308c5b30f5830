"""A patched bundle's head: a second last layer, which follows the graph and leaves it as it is.

A gate says how much a scene is like the newly labelled ones. Their scenes get the new layer's
logits, and those like the training data keep the network's own.
"""

import io
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..tasks.base import Array
from .folder import Bundle, Logits, pack_arrays
from .memory import FeatureScaler, quantised

HEAD = "head.npz"
LEAST_DISTANCE = 1e-3  # is added to a squared distance, before its logarithm
# Of the network's own OOD score, in that of a scene near the prototypes. With none, a patch takes
# clouds, noise and other sensors for known. With more, it tells new classes less well.
NETWORK_SHARE = 0.5

_WEIGHT_LEVELS = 4.0  # in a standard deviation
_PROTOTYPE_LEVELS = 2.0


@dataclass(frozen=True, kw_only=True)
class Prototypes:
    """The mean features of each class's new scenes. Whatever lies near one is less unknown."""

    features: Array  # scaled
    labels: Array
    slopes: Array  # with the offsets, from the logarithm of a squared distance to an OOD score
    offsets: Array

    def ood_scores(self, scaled: Array) -> Array:
        distances = squared_distances(scaled, self.features) + LEAST_DISTANCE
        return np.asarray((np.log(distances) * self.slopes + self.offsets).min(axis=1))


@dataclass(frozen=True, kw_only=True)
class Head:
    """Its logits are calibrated, so a patched bundle has no temperatures."""

    scaler: FeatureScaler
    network_classes: int
    temperature: float  # of the network's own logits
    scale: float  # by which the new layer has been multiplied, to calibrate it
    weights: Array  # a row for each class, and a last one for the gate
    biases: Array
    prototypes: Prototypes
    learnt: Array  # a checksum of each scene that it or an earlier head was fitted to

    @cached_property
    def carry_over(self) -> Array:
        """The matrix that centres and calibrates the network's logits, and gives new classes 0."""
        count = self.network_classes
        matrix = np.eye(count, len(self.weights) - 1, dtype=np.float32)
        matrix[:, :count] -= 1 / count
        return matrix / np.float32(self.temperature)

    def logits(self, network_logits: Logits, features: Array) -> Logits:
        outputs = self.scaler(features) @ self.weights.T + self.biases
        return gated(network_logits @ self.carry_over, outputs[:, :-1], outputs[:, -1])

    def ood_scores(self, network_scores: Array, features: Array) -> Array:
        own = self.prototypes.ood_scores(self.scaler(features)) + NETWORK_SHARE * network_scores
        return np.asarray(np.minimum(network_scores, own), np.float32)

    def pack(self, coarseness: float = 1) -> bytes:
        weight_codes, weight_steps = quantised(self.weights, _WEIGHT_LEVELS / coarseness)
        mean_codes, mean_steps = quantised(self.prototypes.features, _PROTOTYPE_LEVELS / coarseness)
        arrays = {
            "scaler": np.stack([self.scaler.centre, self.scaler.gain]),
            "network": np.array([self.network_classes, self.temperature, self.scale]),
            "weights": weight_codes,
            "rows": np.column_stack([weight_steps, self.biases]).astype(np.float32),
            "prototypes": mean_codes,
            "prototype_rows": np.column_stack(
                [
                    mean_steps,
                    self.prototypes.labels,
                    self.prototypes.slopes,
                    self.prototypes.offsets,
                ]
            ).astype(np.float32),
            "learnt": self.learnt,
        }
        return pack_arrays(arrays, compressed=True)

    @classmethod
    def unpack(cls, content: bytes) -> "Head":
        with np.load(io.BytesIO(content), allow_pickle=False) as arrays:
            network_classes, temperature, scale = arrays["network"].tolist()
            weight_steps, biases = arrays["rows"].T
            mean_steps, labels, slopes, offsets = arrays["prototype_rows"].T
            return cls(
                scaler=FeatureScaler(*arrays["scaler"]),
                network_classes=int(network_classes),
                temperature=temperature,
                scale=scale,
                weights=arrays["weights"] * weight_steps[:, None],
                biases=biases,
                prototypes=Prototypes(
                    features=arrays["prototypes"] * mean_steps[:, None],
                    labels=labels.astype(np.intp),
                    slopes=slopes,
                    offsets=offsets,
                ),
                learnt=arrays["learnt"],
            )

    @classmethod
    def of(cls, bundle: Bundle) -> "Head | None":
        """None unless the bundle is patched."""
        patch = bundle.manifest.patch
        return None if patch is None else cls.unpack(bundle.read(patch.head))


def gated(old: Array, new: Array, gate: Array) -> Logits:
    return np.asarray(old + np.clip(gate, 0, 1)[..., None] * (new - old), np.float32)


def squared_distances(rows: Array, others: Array) -> Array:
    """From each of the rows to each of the others."""
    lengths = np.square(rows).sum(axis=-1, keepdims=True) + np.square(others).sum(axis=-1)
    return np.asarray(np.maximum(lengths - 2 * rows @ others.T, 0))
