"""BiMobileNet.

Yu et al., "An Efficient and Lightweight Convolutional Neural Network for Remote Sensing Image
Scene Classification", Sensors 20(7), 2020. https://doi.org/10.3390/s20071999
"""

from functools import partial

import torch
from torch import Tensor, nn

from rsedge.models.blocks import timm_trunk
from rsedge.models.spec import ModelSpec, Protocol

ALL_GROUPS = 7  # of MobileNetV2's blocks

# Keeps the square root's gradient finite at zero.
_EPSILON = 1e-5
_DOWN_TO_AN_EIGHTH = ("trunk.conv_stem", "trunk.bn1", *(f"trunk.blocks.{n}" for n in range(3)))


class BilinearPooling(nn.Module):
    """Two feature transformations, their Hadamard product, average pooling and normalisation."""

    def __init__(self, channels: int, features: int, kernel_size: int) -> None:
        super().__init__()
        self.first = nn.Conv2d(channels, features, kernel_size, padding=kernel_size // 2)
        self.second = nn.Conv2d(channels, features, kernel_size, padding=kernel_size // 2)

    def forward(self, x: Tensor) -> Tensor:
        # In float32 also under autocast: the product can overflow half precision.
        pooled: Tensor = (self.first(x).float() * self.second(x).float()).mean((2, 3))
        # sign(x) * sqrt(|x|), in a form that doesn't jump at zero.
        rooted = pooled / torch.sqrt(pooled.abs() + _EPSILON)
        return rooted / torch.sqrt((rooted * rooted).sum(1, keepdim=True) + _EPSILON)


class BiMobileNet(nn.Module):
    def __init__(
        self, classes: int, bands: int, backbone: str, kernel_size: int, groups: int = ALL_GROUPS
    ) -> None:
        """With fewer `groups` of blocks, the trunk ends early, and the head is half as wide."""
        super().__init__()
        self.trunk = timm_trunk(backbone, bands, "conv_stem", "bn1", "blocks")
        blocks = list(self.trunk.get_submodule("blocks").children())
        self.trunk.add_module("blocks", nn.Sequential(*blocks[:groups]))
        channels = len(self.trunk.get_parameter(f"blocks.{groups - 1}.0.conv_pwl.weight"))
        features = 1024 if groups == ALL_GROUPS else 512
        self.bilinear = BilinearPooling(channels, features, kernel_size)
        self.classifier = nn.Linear(features, classes)

    def forward(self, x: Tensor) -> Tensor:
        logits: Tensor = self.classifier(self.bilinear(self.trunk(x)))
        return logits


SPECS = tuple(
    ModelSpec(
        name=f"bimobilenet_k{kernel_size}_{width}",
        build=partial(BiMobileNet, backbone=f"mobilenetv2_{width}", kernel_size=kernel_size),
        backbone=f"mobilenetv2_{width}",
        new_layers=("bilinear",),
        early_layers=_DOWN_TO_AN_EIGHTH,
        inner_layers=tuple(f"trunk.blocks.{n}" for n in range(2, 6)),
        options={"groups": (ALL_GROUPS, 6, 5, 4, 3)},
        paper=Protocol(
            epochs=100,
            batch_size=32,
            rate=0.01,
            head_rate=0.1,
            steps=tuple(range(10, 100, 10)),
            factor=0.5,
            weight_decay=5e-4,
            augmentation=("flips", "quarter turns"),
        ),
    )
    for kernel_size in (1, 3)
    for width in ("050", "075", "100")
)
