"""Which scenes are most worth labelling: the middles of clusters, weighted by the model's doubt.

This is CLUE (Prabhu et al., "Active Domain Adaptation via Clustering Uncertainty-weighted
Embeddings", ICCV 2021). The most doubtful scenes alone would be outliers, and all alike.
"""

import math

import numpy as np

from ...bundle.head import squared_distances
from ...inference.prediction import Prediction
from ...tasks.base import Array
from ..copies import are_copies

_SURE_WEIGHT = 0.3  # on another sensor's scenes, a model is often sure and wrong
_DIMENSIONS = 48
_ROUNDS = 15
_STARTS = 4
_SCENES_PER_GROUP = 4


def worth(result: Prediction) -> float:
    """The weight of a scene: least if the model is sure of it, and most if it is unknown."""
    second, best = np.sort(result.probabilities)[-2:]
    return _SURE_WEIGHT + (1.0 if result.unknown else float(1 - (best - second)))


def choose(
    features: Array, thumbnails: Array, weights: Array, count: int, blocks: int
) -> list[int]:
    """Up to `count` rows, of which none is a near copy of another. The weightiest come first."""
    points = _projected(features)
    is_free = np.ones(len(points), bool)
    chosen = []
    for centre in _centres(points, weights, min(count, len(points))):
        if not is_free.any():
            break
        row = int(np.where(is_free, np.square(points - centre).sum(axis=1), np.inf).argmin())
        chosen.append(row)
        is_free &= ~are_copies(features, thumbnails, features[row], thumbnails[row], blocks)
        is_free[row] = False
    return chosen


def group(features: Array) -> list[int]:
    """For each row, the number of its group of like scenes. The largest is 1."""
    if not len(features):
        return []
    count = math.ceil(len(features) / _SCENES_PER_GROUP)
    members = _clusters(features, np.ones(len(features)), count)[1]
    ranks = np.argsort(np.argsort(-np.bincount(members), kind="stable"))
    return [int(rank) + 1 for rank in ranks[members]]


def _centres(points: Array, weights: Array, count: int) -> Array:
    """Each cluster gets a share by its weight, as parties get seats by Sainte-Laguë's method.

    K-means alone gives one to a large class whose scenes are alike, and one to each outlier.
    """
    members = _clusters(points, weights, count)[1]
    masses = np.bincount(members, weights)
    claims = masses[:, None] / np.arange(1, 2 * count, 2)
    claims[np.arange(count) >= np.bincount(members)[:, None]] = 0
    seats = np.argsort(-claims, axis=None, kind="stable")[:count] // count
    centres = np.zeros((count, points.shape[1]), np.float32)
    for cluster in np.unique(seats):
        own = members == cluster
        won = seats == cluster
        centres[won] = _clusters(points[own], weights[own], won.sum())[0]
    return centres


def _projected(features: Array) -> Array:
    """As directions in their main components, which a few rounds of subspace iteration find."""
    centred = features - features.mean(axis=0)
    basis = np.random.default_rng(0).standard_normal((centred.shape[1], _DIMENSIONS), np.float32)
    for _ in range(3):
        basis = np.linalg.qr(centred.T @ (centred @ basis))[0]
    points = centred @ basis
    return np.asarray(points / (np.linalg.norm(points, axis=1, keepdims=True) + 1e-9))


def _clusters(points: Array, weights: Array, count: int) -> tuple[Array, Array]:
    """The best of a few runs of weighted k-means: its centres, and each point's."""
    random = np.random.default_rng(0)
    runs = [_k_means(points, weights, count, random) for _ in range(_STARTS)]
    return min(
        runs, key=lambda run: float(weights @ np.square(points - run[0][run[1]]).sum(axis=1))
    )


def _k_means(
    points: Array, weights: Array, count: int, random: np.random.Generator
) -> tuple[Array, Array]:
    """It starts as k-means++ does."""
    centres = np.zeros((count, points.shape[1]), np.float32)
    nearest = np.full(len(points), 4.0 * np.square(points).sum(axis=1).max())
    for centre in centres:
        chances = weights * nearest + 1e-12
        centre[:] = points[random.choice(len(points), p=chances / chances.sum())]
        nearest = np.minimum(nearest, np.square(points - centre).sum(axis=1))
    for _ in range(_ROUNDS):
        members = squared_distances(points, centres).argmin(axis=1)
        masses = np.bincount(members, weights, count)
        sums = np.zeros(centres.shape)
        np.add.at(sums, members, points * weights[:, None])
        centres[masses > 0] = sums[masses > 0] / masses[masses > 0, None]
    return centres, members
