"""Figures of merit, from plain arrays."""

import math

import numpy as np

from .base import Array, Marks

_Z_95 = 1.959963984540054
_THRESHOLDS = np.arange(2, 19) / 20


def average_precision(scores: Array, wanted: Marks) -> float | None:
    """The mean precision at each wanted image's score, as scikit-learn has it. None with none."""
    if not wanted.any():
        return None
    hits = np.sort(scores[wanted])
    found = len(hits) - np.searchsorted(hits, hits)
    taken = len(scores) - np.searchsorted(np.sort(scores), hits)
    return float(np.mean(found / taken))


def wilson_interval(hits: int, count: int) -> tuple[float, float]:
    """The 95% confidence interval of a share. It stays within 0 and 1, also near them."""
    centre = (hits + _Z_95**2 / 2) / (count + _Z_95**2)
    reach = _Z_95 * math.sqrt(hits * (count - hits) / count + _Z_95**2 / 4) / (count + _Z_95**2)
    return (centre - reach if hits else 0.0), (centre + reach if hits < count else 1.0)


def threshold_for_f1(probabilities: Array, wanted: Marks) -> float:
    """The one nearest to 0.5 of those at which F1 is within half a mistake of its best."""
    given = probabilities > _THRESHOLDS[:, None]
    totals = np.maximum(given.sum(axis=1) + wanted.sum(), 1)
    scores = 2 * (given & wanted).sum(axis=1) / totals
    good = _THRESHOLDS[scores >= scores.max() - 0.5 / totals]
    return float(good[np.abs(good - 0.5).argmin()])
