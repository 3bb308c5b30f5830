"""Tie points: the same spots of the ground, as two pictures see them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ..camera import Points

POINTS = 32  # that are kept of each pair


@dataclass(frozen=True)
class Ties:
    """Pairs of pictures, along the first axis of each array.

    Attributes:
        pictures: The numbers of the first and the second.
        rays: Pairs x 2 x `POINTS` x 3, of length 1, in each picture's camera.
        matches: How many points matched. If fewer than `POINTS`, some are there twice.
        focal: The second picture's, in the pixels that were matched.
    """

    pictures: NDArray[np.intp]
    rays: Points
    matches: NDArray[np.intp]
    focal: Points

    @classmethod
    def join(cls, parts: Sequence["Ties"]) -> "Ties":
        return cls(
            pictures=np.concatenate([each.pictures for each in parts]),
            rays=np.concatenate([each.rays for each in parts]),
            matches=np.concatenate([each.matches for each in parts]),
            focal=np.concatenate([each.focal for each in parts]),
        )

    def __len__(self) -> int:
        return len(self.pictures)

    def __getitem__(self, pairs: slice | NDArray[np.bool_]) -> "Ties":
        return Ties(self.pictures[pairs], self.rays[pairs], self.matches[pairs], self.focal[pairs])

    @property
    def first(self) -> NDArray[np.intp]:
        return self.pictures[:, 0]

    @property
    def second(self) -> NDArray[np.intp]:
        return self.pictures[:, 1]

    def degrees(self, count: int) -> NDArray[np.intp]:
        """In how many pairs each of so many pictures is."""
        return np.bincount(self.pictures.ravel(), minlength=count)

    def blocks(self, count: int) -> NDArray[np.intp]:
        """For each of so many pictures, the number of the group that the pairs join it to."""
        graph = sparse.coo_matrix((np.ones(len(self)), (self.first, self.second)), (count, count))
        return np.asarray(connected_components(graph, directed=False)[1], np.intp)
