"""A first estimate of each picture's yaw, scale and shift, which needs no start near the truth.

Each pair says how one picture is turned, scaled and shifted against the other. With the line
between their GPS positions, it also says how both lie on the Earth, which settles a whole strip
that is tagged back to front. Points on the ground are complex numbers here, so each of the three
is a linear problem.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.linalg import spsolve

from ..camera import Points
from ..placement import Placement
from . import corrections as parts
from .ties import Ties

Values = NDArray[Any]  # real or complex

_ROUNDS = 5  # of reweighting
_LEAST_PAIR_ERROR = 0.02  # in radians, or as a share of the scale
_LEAST_BASELINE_ERROR = 0.1  # likewise
_YAW_ERROR = 1.0  # radians: so high that two GPS positions overrule a compass
_FIRST_TRUST = 1e4  # in the pairs, so that they carry a picture away from a wrong tag


@dataclass(frozen=True)
class _Readings:
    """Direct readings of some pictures' values."""

    pictures: NDArray[np.intp]
    values: Values
    errors: Points


def first_corrections(tagged: Placement, ties: Ties, deviations: Points) -> Points:
    count = len(tagged)
    ours = _on_level_ground(tagged[ties.first], ties.rays[:, 0])
    theirs = _on_level_ground(tagged[ties.second], ties.rays[:, 1])
    factors, offsets, misfits = _similarities(ours, theirs)
    pair_errors = misfits + _LEAST_PAIR_ERROR

    cameras = tagged.centre[:, 0] + 1j * tagged.centre[:, 1]
    baselines = cameras[ties.first] - cameras[ties.second]
    heights = tagged.height[ties.second]
    ranges = np.hypot(np.abs(theirs.mean(axis=1)), heights)
    tilts = deviations[ties.second, parts.TILT][:, 0]
    offset_errors = np.hypot(tilts * ranges / heights, pair_errors) * ranges
    lengths = np.maximum(np.minimum(np.abs(baselines), np.abs(offsets)), 1e-6)
    errors = np.hypot(offset_errors, 2 * parts.GPS_METERS) / lengths + _LEAST_BASELINE_ERROR
    by_gps = np.where(errors < 1, baselines, 1) / np.where(errors < 1, offsets, 1)
    errors = np.where(errors < 1, errors, np.inf)

    def readings(tag: float, error: float | Points, values: Values) -> _Readings:
        return _Readings(
            pictures=np.r_[np.arange(count), ties.second],
            values=np.r_[np.full(count, tag), values],
            errors=np.r_[np.full(count, error), errors],
        )

    ones = np.ones(len(ties))
    yaws = readings(1, _YAW_ERROR, by_gps / np.abs(by_gps))
    turns = np.angle(_average(count, ties, factors / np.abs(factors), 0 * ones, pair_errors, yaws))
    blocks = ties.blocks(count)
    height_errors = 3 * parts.HEIGHT_SHARE * np.sqrt(np.bincount(blocks)[blocks])
    sizes = readings(0, height_errors, np.log(np.abs(by_gps)))
    scales = _average(count, ties, ones, np.log(np.abs(factors)), pair_errors, sizes)
    gaps = np.exp(scales + 1j * turns)[ties.second] * offsets - baselines
    places = _Readings(np.arange(count), np.zeros(count), np.full(count, parts.GPS_METERS))
    shifts = _average(count, ties, ones, gaps, offset_errors, places)

    corrections = np.zeros((count, parts.COUNT))
    corrections[:, parts.SHIFT] = np.c_[shifts.real, shifts.imag]
    corrections[:, parts.SCALE] = scales[:, None]
    corrections[:, parts.YAW] = turns[:, None]
    return corrections


def _on_level_ground(cameras: Placement, rays: Points) -> Values:
    """From the point below each camera."""
    points = cameras.directions(rays) * cameras.height[:, None, None]
    return np.asarray(points[..., 0] + 1j * points[..., 1])


def _similarities(ours: Values, theirs: Values) -> tuple[Values, Values, Points]:
    """Theirs are about factor * ours + offset. The misfit is a share of their spread."""
    our_mean = ours.mean(axis=1)
    their_mean = theirs.mean(axis=1)
    ours = ours - our_mean[:, None]
    theirs = theirs - their_mean[:, None]
    our_spread = np.linalg.norm(ours, axis=1) + 1e-9
    their_spread = np.linalg.norm(theirs, axis=1) + 1e-9
    turns = np.exp(1j * np.angle((theirs * ours.conj()).sum(axis=1)))
    factors = turns * their_spread / our_spread
    misfits = np.linalg.norm(theirs - factors[:, None] * ours, axis=1) / their_spread
    return factors, their_mean - factors * our_mean, misfits


def _average(
    count: int, ties: Ties, factors: Values, gaps: Values, errors: Points, readings: _Readings
) -> Values:
    """The values for which each first = factor * second + gap, by robust least squares."""
    pairs = np.arange(len(ties))
    rows = np.r_[pairs, pairs, len(ties) + np.arange(len(readings.pictures))]
    columns = np.r_[ties.first, ties.second, readings.pictures]
    entries = np.r_[np.ones(len(ties)), -factors, np.ones(len(readings.pictures))]
    targets = np.r_[gaps, readings.values]
    system = sparse.csr_matrix((entries.astype(targets.dtype), (rows, columns)))
    errors = np.r_[errors, readings.errors]
    weights = errors**-2.0
    weights[pairs] *= _FIRST_TRUST
    values = np.zeros(count)
    for _ in range(_ROUNDS):
        weighted = system.conj().T.multiply(weights).tocsr()
        values = spsolve((weighted @ system).tocsc(), weighted @ targets)
        weights = 1 / (errors**2 + np.abs(system @ values - targets) ** 2)
    return np.asarray(values)
