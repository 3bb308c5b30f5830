"""Checking a flight's tags against its pictures. It needs OpenCV and SciPy."""

from dataclasses import replace

import cv2
import numpy as np
from numpy.typing import NDArray

from ..camera import Points
from ..placement import Alignment, Placement, Terrain
from ..pose import Shot
from . import corrections as parts
from .adjustment import fit, on_ground
from .features import Features, find_features
from .matching import LEAST_MATCHES, match
from .neighbours import Neighbours, Spot
from .ties import Ties
from .verdicts import MOST_ERROR, Marks, judge, wrong_pitches

_MOST_FITS = 4
_MOVED_METERS = 8.0  # more than a hovering aircraft's GPS wanders
_MOVED_SHARE = 0.05  # of a footprint's radius


class Aligner:
    """Matches each new picture with a few neighbours, and adjusts them all on request."""

    def __init__(self, threads: int | None = None) -> None:
        if threads is not None:
            cv2.setNumThreads(threads)
        self._features: list[Features] = []
        self._stabilised: list[bool] = []
        self._neighbours = Neighbours()
        self._pairs: list[Ties] = []

    def add(self, shot: Shot, grey: NDArray[np.uint8] | None) -> None:
        """Without its pixels, a picture matches nothing."""
        number = len(self._features)
        features = Features.none() if grey is None else find_features(grey, shot.camera)
        spot = Spot.of(shot)
        still = max(_MOVED_METERS, _MOVED_SHARE * spot.radius)
        found = [
            match((number, other), features, self._features[other], has_moved=distance > still)
            for other, distance in self._neighbours.of(spot, shot).items()
        ]
        self._pairs += [pair for pair in found if pair is not None]
        self._features.append(features)
        self._stabilised.append(shot.pose.stabilised)
        if len(features) >= LEAST_MATCHES:
            self._neighbours.add(number, spot)

    def align(self, tagged: Placement, terrain: Terrain | None, is_used: Marks) -> Alignment:
        """It starts from the tags each time, so no earlier request changes the result."""
        if not self._pairs:
            return Alignment.of_tags(tagged)
        count = len(tagged)
        is_wrong = np.zeros(count, bool)
        ties = Ties.join(self._pairs)
        ties = ties[is_used[ties.first] & is_used[ties.second]]
        deviations = parts.deviations(np.array(self._stabilised))
        corrections: Points = np.zeros((count, parts.COUNT))
        start = tagged
        for _ in range(_MOST_FITS):
            if not len(ties):
                break
            found = fit(start, ties, deviations, terrain)
            if (is_tilted := wrong_pitches(ties, found)).any():
                start = parts.levelled(start, found.corrections, is_tilted)
                deviations[is_tilted] = parts.deviations(np.array([False]))
                found = fit(start, ties, deviations, terrain)
            is_kept, is_newly_wrong = judge(start, ties, found)
            corrections = found.corrections
            is_wrong |= is_newly_wrong
            # A pair that the fit ignored anyway is no reason to fit again.
            is_settled = found.errors[~is_kept].min(initial=np.inf) >= MOST_ERROR
            ties = ties[is_kept]
            if is_settled:
                break
        is_matched = ties.degrees(count) > 0
        rotation = np.where(is_matched[:, None, None], start.rotation, tagged.rotation)
        start = replace(start, rotation=rotation)
        placed = parts.corrected(start, corrections * is_matched[:, None])
        return Alignment(placed, is_matched, is_wrong, _error(placed, ties, terrain))


def _error(placed: Placement, ties: Ties, terrain: Terrain | None) -> float | None:
    if not len(ties):
        return None
    first, second = on_ground(placed, ties, terrain)[..., :2]
    return float(np.median(np.linalg.norm(first - second, axis=-1)))
