"""Which pairs and which pictures an adjustment shows to be wrong."""

import numpy as np
from numpy.typing import NDArray

from ..placement import Placement
from . import corrections as parts
from .adjustment import Fit
from .ties import Ties

Marks = NDArray[np.bool_]

MOST_ERROR = 20.0  # pixels; tall trees and roofs stay below it
_MOST_SHIFT = 20.0  # metres that a camera may lie from its GPS position without doubt
_MOST_SHIFT_SHARE = 0.15  # of its height, if that is more
_MOST_SCALE = 8.0  # of its height
_MOST_UNPROVEN_SCALE = 1.5
_LEAST_SPREAD = 8.0  # metres, of GPS positions that prove a scale
_MOST_SLOPE = 0.6  # beyond which it is the pitch that is wrong
_QUORUM = 3  # pictures that agree with each other and with their GPS
_SURE_MATCHES = 50  # one such pair counts as two


def judge(tagged: Placement, ties: Ties, fit: Fit) -> tuple[Marks, Marks]:
    """The pairs to keep, and the pictures that contradict their tags and can't be mended.

    A picture may be moved far from its GPS position only on good evidence: two pairs, or one sure
    one, that lead to a majority of pictures which agree with their own.
    """
    count = len(tagged)
    is_kept = fit.errors < MOST_ERROR
    good = ties[is_kept]
    is_wrong = (ties.degrees(count) > 0) & (good.degrees(count) == 0)

    blocks = good.blocks(count)
    sizes = np.bincount(blocks)
    is_moved = _is_moved(tagged, blocks, fit) & (ties.degrees(count) > 0)
    moved = np.bincount(blocks, is_moved)
    has_majority = sizes > 2 * moved

    moved_ends = is_moved[ties.pictures].sum(axis=1)
    groups = ties[is_kept & (moved_ends == 2)].blocks(count)
    is_anchor = is_kept & (moved_ends == 1)
    anchored = groups[np.where(is_moved[ties.first], ties.first, ties.second)]
    worth = np.where(ties.matches >= _SURE_MATCHES, 2, 1)
    evidence = np.bincount(anchored, is_anchor * worth, minlength=count)
    is_weak = is_moved & (evidence[groups] < 2)
    # A whole group that hangs on one weak pair speaks against that pair, and not against its tags.
    is_freed = is_weak & (evidence[groups] == 1) & (np.bincount(groups)[groups] >= _QUORUM)
    is_kept &= ~(is_anchor & is_freed[ties.pictures].any(axis=1))
    is_tried_again = np.bincount(blocks, is_freed) > 0
    is_wrong |= (is_weak | _is_steep(fit) | ~has_majority[blocks]) & ~is_tried_again[blocks]
    return is_kept & ~is_wrong[ties.pictures].any(axis=1), is_wrong


def wrong_pitches(ties: Ties, fit: Fit) -> Marks:
    """The few pictures of a block whose ground seems too steep. If most are, it may really be."""
    is_steep = _is_steep(fit)
    blocks = ties.blocks(len(is_steep))
    return np.asarray(is_steep & (2 * np.bincount(blocks, is_steep) < np.bincount(blocks))[blocks])


def _is_steep(fit: Fit) -> Marks:
    return np.asarray(np.linalg.norm(fit.corrections[:, parts.SLOPE], axis=1) > _MOST_SLOPE)


def _is_moved(tagged: Placement, blocks: NDArray[np.intp], fit: Fit) -> Marks:
    """Whether each picture's correction is more than noise or a take-off from a hill explains."""
    sizes = np.bincount(blocks)
    places = tagged.centre[:, :2]
    middles = np.column_stack([np.bincount(blocks, each) / sizes for each in places.T])
    spreads = np.sqrt(np.bincount(blocks, ((places - middles[blocks]) ** 2).sum(axis=1)) / sizes)
    proves_scale = (sizes >= _QUORUM) & (spreads > _LEAST_SPREAD)
    shifts, scales = (
        np.linalg.norm(fit.corrections[:, part], axis=1) for part in (parts.SHIFT, parts.SCALE)
    )
    is_moved = shifts > np.maximum(_MOST_SHIFT, _MOST_SHIFT_SHARE * tagged.height)
    is_moved |= scales > np.log(np.where(proves_scale[blocks], _MOST_SCALE, _MOST_UNPROVEN_SCALE))
    return np.asarray(is_moved | _is_steep(fit))
