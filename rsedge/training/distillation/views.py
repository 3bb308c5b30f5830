"""New scenes from a few: turned and zoomed views, and mixtures, for which a teacher answers."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor
from torch.nn import functional

from rsedge_runtime.imagery.preprocessing import Pixels


def random_views(images: Sequence[Pixels], random: Generator, device: torch.device) -> Tensor:
    """One of each image, as NHWC floats. Half are turned by any angle, with mirrored corners."""
    planes = torch.from_numpy(np.stack(images)).to(device).permute(0, 3, 1, 2).float()
    matrices = torch.tensor([_matrix(random) for _ in images], device=device)
    grid = functional.affine_grid(matrices, list(planes.shape), align_corners=False)
    views = functional.grid_sample(planes, grid, padding_mode="reflection", align_corners=False)
    return views.permute(0, 2, 3, 1)


def mixed(views: Tensor, others: Tensor, random: Generator) -> Tensor:
    """A third stay as they are, a third get mixup, and a third CutMix.

    Of its own training images, a teacher says little but their labels.
    """
    size = views.shape[1]
    shares = views.new_zeros(len(views), size, size, 1)
    for share in shares:
        kind = random.integers(3)
        if kind == 1:
            share.fill_(random.uniform(0.1, 0.5))
        elif kind == 2:
            height, width = (int(size * random.uniform(0.35, 0.75)) for _ in range(2))
            top, left = (int(random.integers(size - side)) for side in (height, width))
            share[top : top + height, left : left + width] = 1
    return views.lerp(others, shares)


def resized(images: Tensor, size: int) -> Tensor:
    """NHWC, and square."""
    if images.shape[1] == size:
        return images
    planes = images.permute(0, 3, 1, 2).float()
    small: Tensor = functional.interpolate(planes, size, mode="bilinear", antialias=True)
    return small.permute(0, 2, 3, 1)


def as_pixels(views: Tensor, dtype: np.dtype[np.generic]) -> Pixels:
    return (views.round().byte() if dtype == np.uint8 else views).cpu().numpy()


def _matrix(random: Generator) -> list[list[float]]:
    """From a view's coordinates to its image's, both from -1 to 1."""
    if random.random() < 0.5:
        angle = random.uniform(0, 2 * math.pi)
        side = random.uniform(0.7, 1.1)
        slack = max(1 - side, 0.1)
    else:
        angle = random.integers(4) * math.pi / 2
        side = random.uniform(0.75, 1)
        slack = 1 - side
    aspect = math.exp(random.uniform(-0.1, 0.1))
    width = side * aspect * (1 if random.random() < 0.5 else -1)
    height = side / aspect
    cosine = math.cos(angle)
    sine = math.sin(angle)
    return [
        [width * cosine, -height * sine, random.uniform(-slack, slack)],
        [width * sine, height * cosine, random.uniform(-slack, slack)],
    ]
