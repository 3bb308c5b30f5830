"""The contract between `Classifier` and whatever computes the network."""

from abc import ABC, abstractmethod
from typing import ClassVar

import numpy as np

from ..bundle import Bundle, Logits
from ..errors import BackendError
from ..manifest import Graph
from ..preprocessing import Pixels


class Backend(ABC):
    """One graph of a bundle, loaded on a device. `run` may be called from several threads."""

    name: ClassVar[str]
    target: ClassVar[str]  # the INT8 layout that it runs
    precisions: ClassVar[tuple[str, ...]]  # the fastest first
    batch_size: int  # the one at which a stream of images goes fastest

    def __init__(self, bundle: Bundle, graph: Graph, threads: int) -> None:
        self.bundle, self.graph, self.threads = bundle, graph, threads
        self._closed = False

    @classmethod
    @abstractmethod
    def obstacle(cls) -> str | None:
        """Why it can't run on this machine, with the remedy. None if it can."""

    def run(self, images: Pixels, *, concurrent: bool = False) -> Logits:
        """Logits for a uint8 NHWC batch of any size, in an array that the caller owns.

        `concurrent` says that other threads keep the other cores busy.
        """
        if self._closed:
            raise BackendError("This classifier is closed. Open a new one.")
        shape = self.bundle.manifest.preprocessing.shape
        if images.dtype != np.uint8 or images.shape[1:] != shape or not len(images):
            raise BackendError(
                f"The graph takes a uint8 batch of {shape}, not {images.dtype} {images.shape}."
            )
        logits = self._run(np.ascontiguousarray(images), concurrent)
        if not np.isfinite(logits).all():
            raise BackendError(
                f"{self.graph.name} gave NaN or infinity on the {self.name} backend. "
                "Use a higher precision."
            )
        return logits

    def self_check(self) -> None:
        """Raise unless the check samples give here what they gave at export."""
        images, expected = self.bundle.check_samples(self.graph)
        actual = np.concatenate([self.run(image[None]) for image in images])
        if (error := np.abs(actual - expected).max()) > self.graph.tolerance:
            raise BackendError(
                f"{self.graph.name} gives other answers on this machine's {self.name} backend "
                f"than at export: a logit is off by {error:.3g}, and {self.graph.tolerance:.3g} "
                "is allowed. Use a higher precision, or export on a machine like this one."
            )

    def close(self) -> None:
        if not self._closed:
            self._closed = True
            self._close()

    @abstractmethod
    def _run(self, images: Pixels, concurrent: bool) -> Logits: ...

    @abstractmethod
    def _close(self) -> None: ...
