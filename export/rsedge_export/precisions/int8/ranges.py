"""Calibration: the range of values that each tensor's 256 levels will cover."""

from collections.abc import Callable, Iterable, Mapping

import numpy as np
from numpy.typing import NDArray
from onnx import ModelProto

from rsedge_export.graph.running import Extent, activations
from rsedge_runtime.imagery.preprocessing import Pixels

Ranges = Mapping[str, tuple[float, float]]

_BINS = 2048


def calibrate(
    model: ModelProto,
    tensors: Iterable[str],
    images: Pixels,
    extents: Mapping[str, Extent],
    method: str,
) -> Ranges:
    """`extents` are those of the same images. Every range includes zero."""
    ranges = {name: (extents[name].low, extents[name].high) for name in sorted(tensors)}
    if method == "minmax":
        return ranges
    live = [name for name in ranges if extents[name].peak > 0]
    counts = {name: np.zeros(_BINS, np.int64) for name in live}
    for values in activations(model, live, images):
        for name, value in values.items():
            # Zeros are exact in any range, and after a ReLU they would drown the rest.
            bins = (np.abs(value[value != 0]) * (_BINS / extents[name].peak)).astype(np.intp)
            counts[name] += np.bincount(np.minimum(bins, _BINS - 1), minlength=_BINS)
    for name in live:
        limit = _BINS_KEPT[method](counts[name]) * extents[name].peak / _BINS
        ranges[name] = max(extents[name].low, -limit), min(extents[name].high, limit)
    return ranges


def _percentile(counts: NDArray[np.int64], percent: float = 99.999) -> int:
    return int(np.searchsorted(np.cumsum(counts), counts.sum() * percent / 100)) + 1


def _entropy(counts: NDArray[np.int64], levels: int = 128) -> int:
    """The cut at which `levels` steps lose the least information (Migacz, GTC 2017)."""

    def divergence(cut: int) -> float:
        reference = counts[:cut].copy()
        reference[-1] += counts[cut:].sum()
        step = np.arange(cut) * levels // cut
        filled = reference > 0
        mass = np.bincount(step, counts[:cut])
        width = np.bincount(step, filled)
        rounded = np.maximum(mass / np.maximum(width, 1), 1e-3)[step][filled]
        p = reference[filled] / reference.sum()
        q = rounded / rounded.sum()
        return float(np.sum(p * np.log(p / q)))

    # Left to itself, the divergence cuts deep into the peaked histograms of depthwise networks.
    least = max(levels, _percentile(counts, 99.99))
    return min(range(_BINS, least - 1, -8), key=divergence)


_BINS_KEPT: dict[str, Callable[[NDArray[np.int64]], int]] = {
    "percentile": _percentile,
    "entropy": _entropy,
}
