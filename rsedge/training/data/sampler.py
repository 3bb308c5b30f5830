"""What each epoch shows the network."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rsedge_runtime.imagery.preprocessing import Pixels


@dataclass(frozen=True)
class Examples:
    pixels: Sequence[Pixels]
    targets: NDArray[Any]
    epoch: NDArray[np.intp]  # the images that an epoch shows, some of which it may repeat


@dataclass
class Sampler:
    """The same examples in every epoch."""

    labelled: Examples

    @property
    def epoch_size(self) -> int:
        return len(self.labelled.epoch)

    def examples(self, epoch: int) -> Examples:
        """Called once before each epoch, counted from 0."""
        return self.labelled

    def in_distribution(self) -> NDArray[np.intp]:
        """Those of the kind that the network is for, each once."""
        return np.arange(len(self.labelled.targets))

    def state(self) -> dict[str, Any]:
        """Tensors, for `restore` to go on from."""
        return {}

    def restore(self, state: dict[str, Any]) -> None:
        """Take up what `state` gave."""
