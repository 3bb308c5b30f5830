"""Class activation maps: where in an image a network sees a class."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn import functional
from torch.overrides import TorchFunctionMode

from rsedge.checkpoint import Checkpoint
from rsedge.evaluation import normalise
from rsedge_runtime import RsedgeError
from rsedge_runtime.errors import join_names
from rsedge_runtime.imagery.preprocessing import Pixels
from rsedge_runtime.tasks import TASKS


class _Pooled(TorchFunctionMode):
    """Collects the maps whose global averages go to a classifier, and not those of SE blocks."""

    def __init__(self) -> None:
        super().__init__()
        self.maps: list[Tensor] = []

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        result = func(*args, **(kwargs or {}))
        flattens = func is Tensor.mean and (args[0].ndim, result.ndim) == (4, 2)
        if flattens or (func is functional.adaptive_avg_pool2d and result.shape[2:] == (1, 1)):
            self.maps.append(args[0])
        # Held constant, the norms of bilinear pooling leave the logit a sum over places. With their
        # gradients, the places would cancel out.
        return result.detach() if func is torch.sqrt else result


def activation_map(
    checkpoint: Checkpoint, pixels: Pixels, label: str | None = None
) -> tuple[str, float, NDArray[np.float32]]:
    """A class (by default the predicted one), its probability, and each pixel's part in it, 0 to 1.

    Each place of a pooled map counts by its gradient times its value. With a linear classifier that
    is Zhou et al.'s class activation map, and it carries over to bilinear pooling and to branches.
    """
    if label is not None and label not in checkpoint.classes:
        raise RsedgeError(f"There is no class {label!r}. Use {join_names(checkpoint.classes, 50)}.")
    x = normalise(torch.tensor(pixels[None]), checkpoint.preprocessing)
    with _Pooled() as pooled:
        (logits,) = checkpoint.network(x)
    if not pooled.maps:
        raise RsedgeError(f"{checkpoint.model} averages no map, so it has no class activation map.")
    index = int(logits.argmax()) if label is None else checkpoint.classes.index(label)
    gradients = torch.autograd.grad(logits[index] - logits.mean(), pooled.maps, allow_unused=True)
    heat = torch.zeros(x.shape[2:])
    for features, gradient in zip(pooled.maps, gradients, strict=True):
        if gradient is not None:  # not an earlier exit's
            density = (gradient * features.detach()).sum(1, keepdim=True) * features[0, 0].numel()
            heat += functional.interpolate(density, x.shape[2:], mode="bilinear")[0, 0]
    heat -= heat.min()
    probability = float(TASKS[checkpoint.task].probabilities(logits.detach().numpy())[index])
    return checkpoint.classes[index], probability, (heat / heat.max().clamp(min=1e-12)).numpy()
