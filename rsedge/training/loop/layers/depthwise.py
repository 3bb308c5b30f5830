"""Faster gradients for strided and dilated depthwise convolutions on a CPU.

oneDNN has tuned kernels for every forward pass, but for few of these backward passes: in bfloat16,
they take 40% of MobileNetV2's training step. Here they are put as problems that it is good at.
"""

from contextlib import AbstractContextManager
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from rsedge.training.loop.layers.swapping import swapped


def fast_depthwise(network: nn.Module, dtype: torch.dtype) -> AbstractContextManager[None]:
    """`dtype` is the one that autocast would have given these layers."""
    return swapped({x: partial(_forward, x, dtype) for x in network.modules() if _is_slow(x)})


def _is_slow(layer: nn.Module) -> bool:
    if type(layer) is not nn.Conv2d or layer.bias is not None or layer.padding_mode != "zeros":
        return False
    size = layer.kernel_size[0]
    stride = layer.stride[0]
    dilation = layer.dilation[0]
    geometry = layer.kernel_size, layer.stride, layer.dilation, layer.padding
    return (
        layer.groups == layer.in_channels == layer.out_channels > 1
        and geometry == tuple((n, n) for n in (size, stride, dilation, dilation * (size // 2)))
        and size % 2 == 1
        and (stride > 1) != (dilation > 1)
    )


def _forward(layer: Any, dtype: torch.dtype, x: Tensor) -> Tensor:
    if not layer.training:  # validation and labelling between the epochs, which are in float32
        return nn.Conv2d.forward(layer, x)
    arguments = x.to(dtype), layer.weight.to(dtype), layer.stride[0], layer.dilation[0]
    result: Tensor = _Depthwise.apply(*arguments)
    return result


class _Depthwise(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, weight: Tensor, stride: int, dilation: int) -> Tensor:
        ctx.save_for_backward(x, weight)
        ctx.stride = stride
        ctx.dilation = dilation
        return _convolve(x, weight, stride, dilation)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, Tensor, None, None]:
        (x, weight) = ctx.saved_tensors
        stride = ctx.stride
        dilation = ctx.dilation
        # The input's gradient is a forward pass, with the kernel turned and the skipped places 0.
        spread = gradient
        if stride > 1:
            spread = torch.zeros_like(x)
            spread[:, :, ::stride, ::stride] = gradient
        for_input = _convolve(spread, weight.flip(2, 3), 1, dilation)
        # A dilated convolution is a plain one on each of the interleaved grids.
        if dilation > 1:
            x = _grids(x, dilation)
            gradient = _grids(gradient, dilation)
        plain = [stride] * 2, [weight.shape[2] // 2] * 2, [1, 1], False, [0, 0], len(weight)
        wanted = [False, True, False]
        gradients = torch.ops.aten.convolution_backward(gradient, x, weight, None, *plain, wanted)
        return for_input, gradients[1], None, None


def _convolve(x: Tensor, weight: Tensor, stride: int, dilation: int) -> Tensor:
    padding = dilation * (weight.shape[2] // 2)
    return functional.conv2d(x, weight, None, stride, padding, dilation, groups=len(weight))


def _grids(x: Tensor, step: int) -> Tensor:
    """Every `step`-th row and column as an image of its own, in channels-last memory."""
    images, channels, height, width = x.shape
    pixels = x.permute(0, 2, 3, 1)
    if height % step or width % step:
        pixels = functional.pad(pixels, (0, 0, 0, -width % step, 0, -height % step))
    rows = pixels.shape[1] // step
    columns = pixels.shape[2] // step
    grids = pixels.reshape(images, rows, step, columns, step, channels).permute(0, 2, 4, 1, 3, 5)
    return grids.reshape(-1, rows, columns, channels).permute(0, 3, 1, 2)
