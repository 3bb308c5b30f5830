"""Which pairs and which pictures an adjustment shows to be wrong."""

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ..camera import Points
from . import corrections as parts
from .adjustment import Fit
from .ties import Ties

Marks = NDArray[np.bool_]

MOST_ERROR = 20.0  # pixels; tall trees and roofs stay below it
_MOST_SHIFT = 20.0  # metres that a camera may lie from its GPS position without doubt
_MOST_SHIFT_SHARE = 0.15  # of its height, if that is more
_MOST_SCALE = 4.0  # of its height
_MOST_SCALE_OF_FEW = 1.5
_QUORUM = 3  # pictures that agree with each other and with their GPS
_SURE_MATCHES = 50  # one such pair counts as two


def judge(heights: Points, ties: Ties, fit: Fit) -> tuple[Marks, Marks]:
    """The pairs to keep, and the pictures that contradict their tags and can't be mended.

    A picture may be moved far from its GPS position only on good evidence: two pairs, or one sure
    one, that lead to a majority of pictures which agree with their own.
    """
    count = len(heights)
    is_kept = fit.errors < MOST_ERROR
    good = ties[is_kept]
    is_wrong = (ties.degrees(count) > 0) & (good.degrees(count) == 0)

    blocks = _components(count, good)
    sizes = np.bincount(blocks)
    shifts = np.linalg.norm(fit.corrections[:, parts.SHIFT], axis=1)
    scales = np.exp(np.abs(fit.corrections[:, parts.SCALE][:, 0]))
    is_moved = shifts > np.maximum(_MOST_SHIFT, _MOST_SHIFT_SHARE * heights)
    is_moved |= scales > np.where(sizes[blocks] < _QUORUM, _MOST_SCALE_OF_FEW, _MOST_SCALE)
    is_moved &= ties.degrees(count) > 0
    moved = np.bincount(blocks, is_moved)
    has_majority = sizes > 2 * moved

    moved_ends = is_moved[ties.pictures].sum(axis=1)
    groups = _components(count, ties[is_kept & (moved_ends == 2)])
    is_anchor = is_kept & (moved_ends == 1)
    anchored = groups[np.where(is_moved[ties.first], ties.first, ties.second)]
    worth = np.where(ties.matches >= _SURE_MATCHES, 2, 1)
    evidence = np.bincount(anchored, is_anchor * worth, minlength=count)
    is_weak = is_moved & (evidence[groups] < 2)
    # A whole group that hangs on one weak pair speaks against that pair, and not against its tags.
    is_freed = is_weak & (evidence[groups] == 1) & (np.bincount(groups)[groups] >= _QUORUM)
    is_kept &= ~(is_anchor & is_freed[ties.pictures].any(axis=1))
    is_tried_again = np.bincount(blocks, is_freed) > 0
    is_wrong |= (is_weak | ~has_majority[blocks]) & ~is_tried_again[blocks]
    return is_kept & ~is_wrong[ties.pictures].any(axis=1), is_wrong


def _components(count: int, ties: Ties) -> NDArray[np.intp]:
    graph = sparse.coo_matrix((np.ones(len(ties)), (ties.first, ties.second)), (count, count))
    return np.asarray(connected_components(graph, directed=False)[1], np.intp)
