"""Matching two pictures' features. It uses no angle from their tags, which may be wrong."""

import cv2
import numpy as np
from numpy.typing import NDArray

from .features import Features
from .ties import POINTS, Ties

LEAST_MATCHES = 12
_RATIO = 0.85  # of the distances to the nearest descriptor and the next
_TOLERANCE = 2.0  # pixels from the homography
_STILL = 1.0  # pixels
_LEAST_SPREAD = 5.0  # pixels, across the matches' narrowest way
_MOST_STRETCH = 5.0


def match(
    pictures: tuple[int, int], first: Features, second: Features, has_moved: bool
) -> Ties | None:
    """The points that one plane explains, if there are enough.

    If the camera `has_moved`, what stays at its pixel is an overlay, dirt or the landing gear.
    """
    if min(len(first), len(second)) < LEAST_MATCHES:
        return None
    ours, theirs = _nearest(first, second)
    if has_moved:
        moves = np.linalg.norm(first.points[ours] - second.points[theirs], axis=1) > _STILL
        ours = ours[moves]
        theirs = theirs[moves]
    if len(ours) < LEAST_MATCHES:
        return None
    homography, mask = cv2.findHomography(
        first.points[ours], second.points[theirs], cv2.USAC_DEFAULT, _TOLERANCE
    )
    if homography is None:
        return None
    inliers = np.flatnonzero(mask)
    # SIFT gives a spot once for each of its orientations.
    inliers = inliers[np.unique(first.points[ours[inliers]], axis=0, return_index=True)[1]]
    ours = ours[inliers]
    theirs = theirs[inliers]
    if len(ours) < LEAST_MATCHES or not _is_plausible(first.points[ours], second.points[theirs]):
        return None
    kept = np.linspace(0, len(ours), POINTS, endpoint=False).astype(np.intp)
    return Ties(
        pictures=np.array([pictures]),
        rays=np.array([[first.rays(ours[kept]), second.rays(theirs[kept])]]),
        matches=np.array([len(ours)]),
        focal=np.array([second.focal]),
    )


def _nearest(first: Features, second: Features) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """The features that pass Lowe's ratio test, best first, and each with a partner of its own."""
    # One matrix product is several times as fast as OpenCV's matchers at this size.
    similarity = first.descriptors() @ second.descriptors().T
    ours = np.arange(len(similarity))
    theirs = similarity.argmax(axis=1)
    nearest = 1 - similarity[ours, theirs]  # half the squared distance
    similarity[ours, theirs] = -1
    ratios = nearest / np.maximum(1 - similarity.max(axis=1), 1e-6)
    ours = np.argsort(ratios, kind="stable")[: np.count_nonzero(ratios < _RATIO**2)]
    ours = ours[np.sort(np.unique(theirs[ours], return_index=True)[1])]
    return ours, theirs[ours]


def _is_plausible(ours: NDArray[np.float32], theirs: NDArray[np.float32]) -> bool:
    """Two views of the ground are not mirrored or squashed, and a line of points fixes no plane."""
    ours = ours - ours.mean(axis=0)
    theirs = theirs - theirs.mean(axis=0)
    if min(np.linalg.eigvalsh(np.cov(x.T))[0] for x in (ours, theirs)) < _LEAST_SPREAD**2:
        return False
    linear = np.linalg.lstsq(ours, theirs, rcond=None)[0]
    most, least = np.linalg.svd(linear, compute_uv=False)
    return bool(np.linalg.det(linear) > 0 and most < _MOST_STRETCH * least)
