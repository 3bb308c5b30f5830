"""Pseudo-labels, from what several models see in a few labelled images and many unlabelled ones.

A linear probe on all their features is joined with their own logits, and its probabilities are
spread over a graph of nearest neighbours (Zhou et al., "Learning with local and global
consistency", NIPS 2003).
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array
from scipy.special import softmax

Matrix = NDArray[np.float32]

LABELLED_WEIGHT = 3  # against a pseudo-labelled image that is certain
# Chosen on the unlabelled images of UC Merced and RSSCN7, with five labels a class.
_STUDENT_SHARE = 0.15  # of the features, beside a teacher's
_RIDGE = 0.5
_CLASS_WEIGHT = 5
_SHARPNESS = 15
_NEIGHBOURS = 7
_REACH = 0.8
_LEAST_LIKENESS = 0.7
_STEPS = 30
_ROWS = 512


@dataclass(frozen=True)
class Opinion:
    """One model's, of the labelled images and then the unlabelled ones."""

    features: Matrix
    logits: Matrix | None = None  # a foundation model has none


@dataclass(frozen=True)
class PseudoLabels:
    classes: NDArray[np.intp]
    confidence: Matrix
    is_foreign: NDArray[np.bool_]  # whether it resembles no class


def pseudo_labels(opinions: Sequence[Opinion], labels: NDArray[np.intp]) -> PseudoLabels:
    """The student's opinion comes first. `labels` are the labelled images' classes."""
    known = len(labels)
    one_hot = np.eye(labels.max() + 1, dtype=np.float32)
    shares = [_STUDENT_SHARE] + [1 - _STUDENT_SHARE] * (len(opinions) - 1)
    views = zip(shares, opinions, strict=True)
    features = _unit(np.hstack([share**0.5 * _standardised(x.features) for share, x in views]))
    graph = _Graph(features)
    truth = one_hot[labels]

    scores = _probe(features, truth, np.ones(known))
    logits = sum(x.logits for x in opinions if x.logits is not None) / len(opinions)
    found = graph.spread(softmax(_SHARPNESS * scores + logits, axis=1), truth)

    # An image is foreign if the labelled ones are much less like it than like each other.
    nearest = np.concatenate([block.max(axis=1) for block in _likenesses(features, known)])
    likeness = graph.spread(nearest[:, None])[:, 0]
    typical = np.array([np.median(likeness[:known][labels == x]) for x in range(len(one_hot))])
    is_foreign = likeness < _LEAST_LIKENESS * typical[found.argmax(axis=1)]

    # Once more, with a probe that has seen the clear cases.
    weights = np.diff(np.sort(found, axis=1))[:, -1] * ~is_foreign
    weights[:known] = LABELLED_WEIGHT
    scores = _probe(features, one_hot[found.argmax(axis=1)], weights)
    found = graph.spread(softmax(_SHARPNESS * scores, axis=1), truth)[known:]
    return PseudoLabels(found.argmax(axis=1), found.max(axis=1), is_foreign[known:])


class _Graph:
    """Each image is joined to those that are most like it."""

    def __init__(self, features: Matrix) -> None:
        count = min(_NEIGHBOURS, len(features) - 1)
        weights = []
        columns = []
        for likeness in _likenesses(features, len(features)):
            columns.append(np.argpartition(-likeness, count - 1, axis=1)[:, :count].copy())
            weights.append(np.take_along_axis(likeness, columns[-1], 1).clip(1e-3) ** 3)
        rows = np.repeat(np.arange(len(features)), count)
        places = rows, np.vstack(columns).ravel()
        edges = csr_array((np.vstack(weights).ravel(), places), (len(features),) * 2)
        self._edges = edges + edges.T

    def spread(self, values: Matrix, fixed: Matrix | None = None) -> Matrix:
        """Each row, blended with its neighbours'. The first rows stay `fixed`, if that is given."""
        fixed = values[:0] if fixed is None else fixed
        result = np.vstack([fixed, values[len(fixed) :]])
        totals = self._edges.sum(axis=1)[:, None]
        for _ in range(_STEPS):
            result = _REACH * (self._edges @ result) / totals + (1 - _REACH) * values
            result[: len(fixed)] = fixed
        return np.asarray(result, np.float32)


def _likenesses(features: Matrix, first: int) -> Iterator[Matrix]:
    """Each row's cosine similarity to each of the first but itself, in blocks of rows."""
    for start in range(0, len(features), _ROWS):
        block = features[start : start + _ROWS] @ features[:first].T
        np.fill_diagonal(block[:, start:], -1)
        yield block


def _probe(features: Matrix, targets: Matrix, weights: NDArray[Any]) -> Matrix:
    """Every row's scores, by ridge regression on the first rows. Each class counts alike."""
    weights = (_CLASS_WEIGHT * weights / (targets @ (targets.T @ weights))).astype(np.float32)
    weighted = (rows := features[: len(targets)]).T * weights
    gram = weighted @ rows + _RIDGE * np.eye(len(weighted), dtype=np.float32)
    return np.asarray(features @ np.linalg.solve(gram, weighted @ (targets - 1 / targets.shape[1])))


def _standardised(features: Matrix) -> Matrix:
    return _unit((features - features.mean(axis=0)) / (features.std(axis=0) + 1e-6))


def _unit(rows: Matrix) -> Matrix:
    return np.asarray(rows / (np.linalg.norm(rows, axis=1, keepdims=True) + 1e-12), np.float32)
