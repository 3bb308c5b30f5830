"""Ridge regression, with the exact answer that each scene gets when its fold is left out."""

from dataclasses import dataclass

import numpy as np

from ..tasks.base import Array

_BIAS_VARIANCE = 0.1  # beside 1 for each weight


@dataclass(frozen=True)
class Layer:
    weights: Array  # outputs x features
    biases: Array


@dataclass(frozen=True)
class Solution(Layer):
    left_out: Array  # scenes x outputs, for each scene's first view


class Ridge:
    """Over some remembered rows, and then every view of each new scene."""

    def __init__(self, remembered: Array, views: Array, folds: Array) -> None:
        self._folds = folds  # of each scene
        self._scenes, self._views, width = views.shape
        self._rows = np.concatenate([remembered, views.reshape(-1, width)], dtype=np.float64)
        self._kernel = self._rows @ self._rows.T + _BIAS_VARIANCE

    def solve(
        self,
        old_targets: Array,
        old_noise: Array,
        new_targets: Array,
        new_noise: float,
        prior: Layer,
    ) -> Solution:
        """The weights are pulled towards the `prior`, and a row counts the less for its noise.

        A scene's views together count as one row.
        """
        targets = np.concatenate([old_targets, np.repeat(new_targets, self._views, axis=0)])
        each_view = np.full(self._scenes * self._views, new_noise * self._views)
        inverse = np.linalg.inv(self._kernel + np.diag(np.concatenate([old_noise, each_view])))
        duals = inverse @ (targets - self._rows @ prior.weights.T - prior.biases)

        # The errors of a block of rows that is left out follow from its own block of the inverse
        # (Rasmussen and Williams, "Gaussian Processes for Machine Learning", 2006, section 5.4.2).
        rows = np.arange(len(old_targets), len(targets)).reshape(self._scenes, self._views)
        errors = np.zeros(new_targets.shape)
        for fold in np.unique(self._folds):
            block = rows[self._folds == fold].ravel()
            of_views = np.linalg.solve(inverse[np.ix_(block, block)], duals[block])
            errors[self._folds == fold] = of_views[:: self._views]
        return Solution(
            weights=prior.weights + duals.T @ self._rows,
            biases=prior.biases + _BIAS_VARIANCE * duals.sum(axis=0),
            left_out=new_targets - errors,
        )
