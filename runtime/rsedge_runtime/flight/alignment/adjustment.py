"""Bundle adjustment on known ground: the corrections that best fit both tie points and tags.

A tie point's error is taken in the second picture, after the way from the first over the ground.
Errors on the ground itself would reward shrinking the flight. Every error has a Cauchy loss, so
any tag can be overruled, and so can a treetop. SciPy's `least_squares` has one loss for all, and
solves sparse problems only iteratively, which takes hundreds of steps here.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage, sparse
from scipy.sparse.linalg import splu

from ..camera import Points
from ..placement import Placement, Terrain
from . import corrections as parts
from .averaging import first_corrections
from .ties import POINTS, Ties

_COARSE_TIE_ERRORS = 40.0, 10.0  # pixels
_TIE_ERROR = 2.0
_TAG_TAIL = 2.0  # deviations, beyond which a tag loses its pull
_MOST_WEIGHT = 3.0  # of a pair with many matches: their errors are not independent
_MOST_STEPS = 12
_SETTLED = 0.02  # the gain of a step, for each picture
_HALVINGS = 6
_NUDGE = 1e-6
_PAIRS_AT_ONCE = 256
_ROUNDS = 1
_TERRAIN_ROUNDS = 3  # since the elevations move with the cameras


@dataclass(frozen=True)
class Fit:
    corrections: Points
    errors: Points  # of each pair, the median in pixels


@dataclass(frozen=True)
class _Cameras:
    centre: Points
    matrix: Points
    inverse: Points

    @classmethod
    def of(cls, tagged: Placement, corrections: Points) -> "_Cameras":
        placed = parts.corrected(tagged, corrections)
        return cls(placed.centre, placed.matrix, np.asarray(np.linalg.inv(placed.matrix), float))


@dataclass(frozen=True)
class _Problem:
    tagged: Placement
    deviations: Points
    expected: Points  # corrections
    trust: Points  # in each of those, from 0 to 1
    ties: Ties
    elevations: Points  # of the tie points
    tie_error: float

    def over(self, terrain: Terrain | None, corrections: Points) -> "_Problem":
        """With the elevations of where these corrections put the tie points."""
        if terrain is None:
            return self
        points = on_ground(parts.corrected(self.tagged, corrections), self.ties, terrain)
        return replace(self, elevations=points[..., 2].mean(axis=0))

    def misses(self, first: _Cameras, second: _Cameras, pairs: slice = slice(None)) -> Points:
        """Pairs x 3 x points, in pixels. It has no pole, even where a ray misses the ground."""
        ties = self.ties[pairs]
        rays = ties.rays.transpose(1, 0, 3, 2)
        directions = first.matrix[ties.first] @ rays[0]
        centres = first.centre[ties.first, :, None]
        baselines = second.centre[ties.second, :, None] - centres
        heights = centres[:, 2:] - self.elevations[pairs, None]
        seen = second.inverse[ties.second] @ (baselines * directions[:, 2:] + directions * heights)
        seen /= np.sqrt((seen * seen).sum(axis=1, keepdims=True)) + 1e-300
        return np.asarray((seen - rays[1]) * ties.focal[:, None, None])

    def cost(self, corrections: Points) -> float:
        cameras = _Cameras.of(self.tagged, corrections)
        squares = ((self.misses(cameras, cameras) / self.tie_error) ** 2).sum(axis=1)
        tags = self.trust * np.log1p(self._tag_squares(corrections))
        tags = tags[:, [group.start for group in parts.GROUPS]]
        return float(self._pair_weights @ np.log1p(squares).sum(axis=1) + _TAG_TAIL**2 * tags.sum())

    def step(self, corrections: Points) -> Points:
        """Of Gauss and Newton, with the weights that the loss has here."""
        count = len(corrections)
        tag_weights = self.trust / (1 + self._tag_squares(corrections)) / self.deviations**2
        diagonal = tag_weights[:, :, None] * np.eye(parts.COUNT)
        gradient = tag_weights * (corrections - self.expected)
        cameras = _Cameras.of(self.tagged, corrections)
        nudged = [_Cameras.of(self.tagged, corrections + x) for x in _NUDGE * np.eye(parts.COUNT)]
        across = []
        for start in range(0, len(self.ties), _PAIRS_AT_ONCE):
            pairs = slice(start, start + _PAIRS_AT_ONCE)
            blocks, slopes = self._normal_equations(cameras, nudged, pairs)
            pictures = self.ties.pictures[pairs]
            for side in (0, 1):
                np.add.at(diagonal, pictures[:, side], blocks[:, side, :, side])
                np.add.at(gradient, pictures[:, side], slopes[:, side])
            across.append(blocks[:, 0, :, 1].copy())
        upper = np.concatenate(across)
        own = np.arange(count)
        matrix = _block_matrix(
            rows=np.r_[own, self.ties.first, self.ties.second],
            columns=np.r_[own, self.ties.second, self.ties.first],
            blocks=np.concatenate([diagonal, upper, upper.transpose(0, 2, 1)]),
        )
        symmetric = {"SymmetricMode": True}
        factors = splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options=symmetric)
        return np.reshape(-factors.solve(gradient.ravel()), corrections.shape)

    def _normal_equations(
        self, cameras: _Cameras, nudged: list[_Cameras], pairs: slice
    ) -> tuple[Points, Points]:
        """Each pair's share, with axes for the side and the correction."""
        misses = self.misses(cameras, cameras, pairs)
        spread = self.tie_error**2 + (misses**2).sum(axis=1, keepdims=True)
        roots = np.sqrt(self._pair_weights[pairs, None, None] / spread)
        moved = [self.misses(each, cameras, pairs) for each in nudged]
        moved += [self.misses(cameras, each, pairs) for each in nudged]
        jacobian = np.stack([(each - misses) * roots for each in moved], axis=1) / _NUDGE
        jacobian = jacobian.reshape(len(misses), len(moved), -1)
        blocks = jacobian @ jacobian.transpose(0, 2, 1)
        slopes = jacobian @ (misses * roots).reshape(len(misses), -1, 1)
        sides = 2, parts.COUNT
        return blocks.reshape(-1, *sides, *sides), slopes.reshape(-1, *sides)

    @property
    def _pair_weights(self) -> Points:
        return np.minimum(self.ties.matches / POINTS, _MOST_WEIGHT)

    def _tag_squares(self, corrections: Points) -> Points:
        """A position is wrong as a whole, so each correction has the sum of its group."""
        squares = ((corrections - self.expected) / self.deviations / _TAG_TAIL) ** 2
        for group in parts.GROUPS:
            squares[:, group] = squares[:, group].sum(axis=1, keepdims=True)
        return squares


def fit(tagged: Placement, ties: Ties, deviations: Points, terrain: Terrain | None) -> Fit:
    """A block's heights share one error, as when the aircraft took off from a hill.

    So at first they count as one tag, and the GPS sets the block's scale. After that, each is held
    near the block's median correction.
    """
    corrections = first_corrections(tagged, ties, deviations)
    blocks = ties.blocks(len(tagged))
    trust = np.ones_like(corrections)
    trust[:, parts.SCALE] /= np.bincount(blocks)[blocks, None]
    problem = _Problem(
        tagged=tagged,
        deviations=deviations,
        expected=np.zeros_like(corrections),
        trust=trust,
        ties=ties,
        elevations=np.zeros((len(ties), POINTS)),
        tie_error=_TIE_ERROR,
    )
    for error in _COARSE_TIE_ERRORS:
        corrections = _descend(replace(problem, tie_error=error), corrections, terrain)
    expected = np.zeros_like(corrections)
    medians = ndimage.median(corrections[:, parts.SCALE][:, 0], blocks, np.arange(blocks.max() + 1))
    expected[:, parts.SCALE] = np.asarray(medians)[blocks, None]
    problem = replace(problem, expected=expected, trust=np.ones_like(trust))
    for _ in range(_ROUNDS if terrain is None else _TERRAIN_ROUNDS):
        corrections = _descend(problem, corrections, terrain)
    problem = problem.over(terrain, corrections)
    cameras = _Cameras.of(tagged, corrections)
    misses = np.linalg.norm(problem.misses(cameras, cameras), axis=1)
    return Fit(corrections, np.median(misses, axis=1))


def on_ground(placed: Placement, ties: Ties, terrain: Terrain | None) -> Points:
    """Where the first and the second picture put each tie point, as 2 x pairs x points x 3."""
    return np.array(
        [placed[ties.pictures[:, x]].to_ground(ties.rays[:, x], terrain) for x in (0, 1)]
    )


def _descend(problem: _Problem, corrections: Points, terrain: Terrain | None) -> Points:
    problem = problem.over(terrain, corrections)
    cost = problem.cost(corrections)
    for _ in range(_MOST_STEPS):
        step = problem.step(corrections)
        for halvings in range(_HALVINGS):
            tried = corrections + step / 2**halvings
            tried[:, parts.YAW] = (tried[:, parts.YAW] + np.pi) % (2 * np.pi) - np.pi
            if (gain := cost - problem.cost(tried)) > 0:
                break
        else:
            break
        corrections = tried
        cost -= gain
        if gain < _SETTLED * len(corrections):
            break
    return corrections


def _block_matrix(
    rows: NDArray[np.intp], columns: NDArray[np.intp], blocks: Points
) -> sparse.csc_matrix:
    order = np.lexsort((columns, rows))
    starts = np.r_[0, np.cumsum(np.bincount(rows))]
    return sparse.bsr_matrix((blocks[order], columns[order], starts)).tocsc()
