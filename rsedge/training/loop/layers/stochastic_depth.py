"""Stochastic depth: in training, each image skips some residual blocks at random.

Huang et al., "Deep Networks with Stochastic Depth", ECCV 2016.
"""

from contextlib import AbstractContextManager
from functools import partial

from timm.layers.drop import drop_path
from torch import Tensor, nn

from rsedge.training.loop.layers.swapping import swapped


def stochastic_depth(network: nn.Module, last_rate: float) -> AbstractContextManager[None]:
    """The chance grows evenly with the depth. timm's blocks have a placeholder for it."""
    layers = [x for name, x in network.named_modules() if last_rate and name.endswith(".drop_path")]
    return swapped(
        {
            layer: partial(_drop, layer, last_rate * depth / len(layers))
            for depth, layer in enumerate(layers, 1)
        }
    )


def _drop(layer: nn.Module, rate: float, x: Tensor) -> Tensor:
    kept: Tensor = drop_path(x, rate, layer.training)
    return kept
