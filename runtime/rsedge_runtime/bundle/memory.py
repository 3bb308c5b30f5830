"""What a bundle remembers of its training scenes: their features and logits, and no pixels."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..tasks.base import Array
from .folder import Bundle, pack_arrays

MEMORY = "memory.npz"

_LEVELS_PER_DEVIATION = 2.5  # finer ones make no better head
_SHRINKAGE = 0.3  # of each feature's variance, towards its block's mean


@dataclass(frozen=True)
class FeatureScaler:
    """It centres features, and gives each of their blocks a mean squared length of 1."""

    centre: Array
    gain: Array

    @classmethod
    def fit(cls, features: Array, blocks: Sequence[int]) -> "FeatureScaler":
        gains = []
        for block in np.split(features.astype(np.float64), np.cumsum(blocks)[:-1], axis=1):
            variances = block.var(axis=0) + 1e-12
            shrunk = variances + _SHRINKAGE * variances.mean()
            gains.append(1 / np.sqrt(shrunk * (variances / shrunk).sum()))
        return cls(_shortened(features.mean(axis=0)), _shortened(np.concatenate(gains)))

    def __call__(self, features: Array) -> Array:
        return np.asarray((features - self.centre) * self.gain, np.float32)


@dataclass(frozen=True, kw_only=True)
class Memory:
    """A row for each scene. Those that trained the model come first, and then any held out."""

    scaler: FeatureScaler
    features: Array  # scaled
    logits: Array  # of the last exit, before its temperature
    held_out_labels: Array  # the class of each of the last rows, to measure what a patch forgets

    @property
    def known(self) -> slice:
        return slice(len(self.features) - len(self.held_out_labels))

    @property
    def held_out(self) -> slice:
        return slice(self.known.stop, None)

    def pack(self) -> bytes:
        codes, steps = quantised(self.features, _LEVELS_PER_DEVIATION)
        arrays = {
            "centre": self.scaler.centre,
            "gain": self.scaler.gain,
            "codes": codes,
            "steps": steps,
            "logits": _shortened(self.logits - self.logits.mean(axis=1, keepdims=True)),
            "labels": self.held_out_labels.astype(np.int16),
        }
        return pack_arrays(arrays, compressed=True)

    @classmethod
    def of(cls, bundle: Bundle) -> "Memory | None":
        features = bundle.manifest.features
        if features is None or features.memory is None:
            return None
        names = "centre", "gain", "codes", "steps", "logits", "labels"
        centre, gain, codes, steps, logits, labels = bundle.arrays(features.memory, *names)
        return cls(
            scaler=FeatureScaler(centre, gain),
            features=codes * steps,
            logits=logits,
            held_out_labels=labels,
        )


def quantised(rows: Array, levels_per_deviation: float) -> tuple[Array, Array]:
    """Small integers, which compress well, and the step by which each row's are multiplied."""
    deviations = np.sqrt(np.square(rows).mean(axis=1, keepdims=True))
    least = np.abs(rows).max(axis=1, keepdims=True, initial=1e-12) / 127
    steps = np.maximum(deviations / levels_per_deviation, least).astype(np.float32)
    return np.rint(rows / steps).astype(np.int8), steps


def _shortened(values: Array) -> Array:
    """FP32 with 11 bits of precision, as FP16 has. It compresses, and keeps FP32's range."""
    fractions, exponents = np.frexp(values)
    return np.asarray(np.ldexp(np.rint(fractions * 2**11) / 2**11, exponents), np.float32)
