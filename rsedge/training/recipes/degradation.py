"""Augmentation for the field: what optics, motion, air and a sensor do to a colour picture.

It is not for imagery in physical units, where a band's level is the signal. JPEG compression is
left out on purpose, so that one corruption can show how far the others generalise.
"""

import math

import torch
from torch import Tensor, nn
from torch.nn import functional

_USUAL_SIZE = 224  # for which the widths of the blurs are given, in pixels
_KERNEL_RADIUS = 5


class Degradation(nn.Module):
    """Gives a uint8 CHW picture a random choice of faults, in the order in which they arise."""

    def __init__(self, size: int) -> None:
        """`size` is that of a whole image. A crop of it is blurred by as many pixels."""
        super().__init__()
        self._zoom = size / _USUAL_SIZE

    def forward(self, image: Tensor) -> Tensor:
        x = image[None].float().contiguous(memory_format=torch.channels_last)
        steps = (
            (0.6, _hazy),
            (0.6, self._blurred),
            (0.15, _coarse),
            (0.5, _with_colour_cast),
            (0.25, _badly_exposed),
            (0.6, _noisy),
        )
        for chance, step in steps:
            if _uniform(0, 1) < chance:
                x = step(x)
        return x[0].round().clamp(0, 255).byte()

    def _blurred(self, x: Tensor) -> Tensor:
        radius = math.ceil(_KERNEL_RADIUS * self._zoom)
        offsets = torch.arange(-radius, radius + 1.0)
        rows, columns = torch.meshgrid(offsets, offsets, indexing="ij")
        kinds = _gaussian, _defocus, _motion
        kernel = kinds[int(torch.randint(len(kinds), ()))](rows, columns, self._zoom)
        weights = (kernel / kernel.sum()).expand(3, 1, -1, -1)
        return functional.conv2d(functional.pad(x, [radius] * 4, "reflect"), weights, groups=3)


def _gaussian(rows: Tensor, columns: Tensor, zoom: float) -> Tensor:
    deviation = zoom * _uniform(0.4, 2)
    return torch.exp(-(rows**2 + columns**2) / (2 * deviation**2))


def _defocus(rows: Tensor, columns: Tensor, zoom: float) -> Tensor:
    radius = zoom * _uniform(1, 3.5)
    return (radius + 0.5 - torch.hypot(rows, columns)).clamp(0, 1)


def _motion(rows: Tensor, columns: Tensor, zoom: float) -> Tensor:
    length = zoom * _uniform(3, 10)
    angle = _uniform(0, math.pi)
    along = columns * math.cos(angle) + rows * math.sin(angle)
    across = rows * math.cos(angle) - columns * math.sin(angle)
    return (1 - across.abs()).clamp(min=0) * (length / 2 + 0.5 - along.abs()).clamp(0, 1)


def _coarse(x: Tensor) -> Tensor:
    size = x.shape[-1]
    coarse_size = round(size / _uniform(1.5, 4))
    small = functional.interpolate(x, coarse_size, mode="bilinear", antialias=True)
    return functional.interpolate(
        small, size, mode="bilinear" if _uniform(0, 1) < 0.75 else "nearest"
    )


def _hazy(x: Tensor) -> Tensor:
    """Its thickness varies over the scene."""
    corners = _uniform(0.05, 0.45) + 0.1 * (torch.rand(1, 1, 2, 2) - 0.5)
    thickness = functional.interpolate(corners, x.shape[-2:], mode="bilinear", align_corners=True)
    return x + thickness * (_uniform(150, 255) - x)


def _with_colour_cast(x: Tensor) -> Tensor:
    return x * torch.empty(3, 1, 1).uniform_(0.85, 1.15)


def _badly_exposed(x: Tensor) -> Tensor:
    gamma = math.exp(_uniform(-0.4, 0.4))
    return 255 * _uniform(0.55, 1.25) * (x / 255).clamp(min=0) ** gamma


def _noisy(x: Tensor) -> Tensor:
    """Half of the time it is the same in all colours."""
    shape = x.shape if _uniform(0, 1) < 0.5 else x.shape[-2:]
    return x + _uniform(1, 14) * torch.randn(shape)


def _uniform(low: float, high: float) -> float:
    """From PyTorch's generator, which each epoch and each loader's worker seeds."""
    return low + (high - low) * float(torch.rand(()))
