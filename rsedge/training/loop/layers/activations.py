"""ReLU6 without the copy that PyTorch's own keeps of its input for the backward pass.

The output says as well which gradients pass, and the next layer keeps that in any case.
"""

from contextlib import AbstractContextManager
from typing import Any

import torch
from torch import Tensor, nn

from rsedge.training.loop.layers.swapping import swapped


def lean_activations(network: nn.Module) -> AbstractContextManager[None]:
    layers = (x for x in network.modules() if type(x) is nn.ReLU6 and x.inplace)
    return swapped(dict.fromkeys(layers, _ReLU6.apply))


class _ReLU6(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor) -> Tensor:
        ctx.mark_dirty(x)
        ctx.save_for_backward(x.clamp_(0, 6))
        return x

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Tensor:
        passed: Tensor = torch.ops.aten.hardtanh_backward(gradient, ctx.saved_tensors[0], 0, 6)
        return passed
