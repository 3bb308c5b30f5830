"""A PyTorch module's exits, until training and export each have their own."""

from typing import Any, TypeVar

import numpy as np

Tensor = TypeVar("Tensor")


def exit_logits(network: Any, x: Tensor) -> list[Tensor]:
    exits = getattr(network, "forward_exits", None)
    return list(exits(x)) if exits else [network(x)]


def where_they_leave(confidences: Any, thresholds: Any) -> Any:
    """Until export takes that of `inference.early_exit`."""
    limits = np.append(thresholds or [np.inf] * (len(confidences) - 1), -np.inf)
    return np.asarray((confidences > limits[:, None]).argmax(axis=0))
