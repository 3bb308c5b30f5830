"""A network's first layers, kept as they are and computed as for inference."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from copy import deepcopy
from functools import partial
from itertools import pairwise

import torch
from torch import Tensor, nn

from rsedge.training.loop.layers.swapping import swapped

_IMAGES_IN_CACHE = 2  # these layers' activations are the largest


@contextmanager
def frozen(layers: Sequence[nn.Module]) -> Iterator[None]:
    """Each of the `layers` takes the output of the one before. Their statistics stay too."""
    chain = nn.Sequential(*layers)
    folded = _folded(deepcopy(chain).eval())
    state = deepcopy(chain.state_dict())
    compute = partial(_compute, folded)
    skip = nn.Identity().forward
    try:
        with swapped({layer: skip if index else compute for index, layer in enumerate(layers)}):
            yield
    finally:
        chain.load_state_dict(state)


@torch.no_grad()
def _compute(layers: nn.Module, x: Tensor) -> Tensor:
    parts = torch.split(x, _IMAGES_IN_CACHE if x.device.type == "cpu" else len(x))
    return torch.cat([layers(part) for part in parts])


def _folded(module: nn.Module) -> nn.Module:
    """With each batch norm in the convolution before it. timm's have an activation of their own."""
    children = list(module.named_children())
    for (first, conv), (second, norm) in pairwise(children):
        if isinstance(conv, nn.Conv2d) and isinstance(norm, nn.BatchNorm2d):
            module.add_module(first, nn.utils.fuse_conv_bn_eval(conv, norm))
            module.add_module(second, getattr(norm, "act", nn.Identity()))
    for _, child in children:
        _folded(child)
    return module
