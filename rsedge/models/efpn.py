"""EFPN-DSE-TDFF.

Wang et al., "Enhanced Feature Pyramid Network With Deep Semantic Embedding for Remote Sensing Scene
Classification", IEEE TGRS, 2021.
"""

from functools import partial

import torch
from torch import Tensor, nn

from rsedge.models.blocks import conv_bn_relu, timm_trunk
from rsedge.models.spec import SWITCH, ModelSpec, Protocol

_STAGE_CHANNELS = (64, 128, 256, 512)
_CHANNELS = 256
_UPSAMPLING = ("deconv", "bilinear", "nearest")


def _conv3x3() -> nn.Conv2d:
    return nn.Conv2d(_CHANNELS, _CHANNELS, 3, padding=1)


class Merge(nn.Module):
    """Doubles the size of a coarse map, adds a finer one, and smooths the sum."""

    def __init__(self, upsampling: str) -> None:
        super().__init__()
        self.upsample: nn.Module
        if upsampling == "deconv":
            deconvolution = nn.ConvTranspose2d(_CHANNELS, _CHANNELS, 3, 2, 1, 1, bias=False)
            self.upsample = nn.Sequential(deconvolution, nn.BatchNorm2d(_CHANNELS), nn.ReLU())
        else:
            self.upsample = nn.Upsample(scale_factor=2, mode=upsampling)
        self.smooth = _conv3x3()

    def forward(self, coarse: Tensor, fine: Tensor) -> Tensor:
        doubled = self.upsample(coarse)
        if doubled.shape[2:] != fine.shape[2:]:  # the finer map has an odd size
            doubled = doubled[:, :, : fine.shape[2], : fine.shape[3]]
        merged: Tensor = self.smooth(doubled + fine)
        return merged


class EnhancedFeaturePyramid(nn.ModuleList):
    """The top-down pathway: P2 to P5 from the lateral connections."""

    def __init__(self, upsampling: str) -> None:
        super().__init__(Merge(upsampling) for _ in range(3))

    def forward(self, laterals: list[Tensor]) -> list[Tensor]:
        pyramid = laterals[-1:]
        for merge, lateral in zip(self, laterals[-2::-1], strict=True):
            pyramid.insert(0, merge(pyramid[0], lateral))
        return pyramid


class DeepSemanticEmbedding(nn.Module):
    def __init__(self, upsampling: str) -> None:
        super().__init__()
        self.coarse = nn.Conv2d(_CHANNELS, _CHANNELS, 1)
        self.fine = _conv3x3()
        self.merge = Merge(upsampling)

    def forward(self, coarse: Tensor, fine: Tensor) -> Tensor:
        embedded: Tensor = self.merge(self.coarse(coarse), self.fine(fine))
        return embedded


class ResidualBlock(nn.Module):
    """Of the two-branch deep feature fusion (Tables I and II). Its last ReLU follows the sum."""

    def __init__(self, dilations: tuple[int, int]) -> None:
        super().__init__()
        self.main = nn.Sequential(
            conv_bn_relu(_CHANNELS, 64, 1),
            conv_bn_relu(64, 64, 3, dilation=dilations[0]),
            conv_bn_relu(64, _CHANNELS, 3, dilation=dilations[1])[:-1],
        )
        self.secondary = conv_bn_relu(_CHANNELS, _CHANNELS, 1)[:-1]

    def forward(self, x: Tensor) -> Tensor:
        return torch.relu(self.main(x) + self.secondary(x))


class EFPN(nn.Module):
    def __init__(
        self,
        classes: int,
        bands: int,
        backbone: str,
        efpn: bool,
        dse: bool,
        tdff: bool,
        efpn_upsampling: str,
        dse_upsampling: str,
    ) -> None:
        super().__init__()
        stem = ("conv1", "bn1", "act1", "maxpool")
        stages = (f"layer{n}" for n in (1, 2, 3, 4))
        self.trunk = timm_trunk(backbone, bands, *stem, *stages)
        self.laterals = nn.ModuleList(nn.Conv2d(width, _CHANNELS, 1) for width in _STAGE_CHANNELS)
        self.efpn = EnhancedFeaturePyramid(efpn_upsampling) if efpn else nn.Identity()
        self.dse = nn.ModuleList(DeepSemanticEmbedding(dse_upsampling) for _ in range(2 * dse))
        self.tdff = nn.ModuleList(
            nn.Sequential(*(ResidualBlock(dilations) for _ in range(2 * tdff)))
            for dilations in ((1, 1), (3, 5))  # the top branch, and the bottom one
        )
        self.classifier = nn.Linear(2 * _CHANNELS, classes)

    def forward(self, x: Tensor) -> Tensor:
        maps = [x := layer(x) for layer in self.trunk][-len(self.laterals) :]
        p2, p3, p4, p5 = self.efpn([conv(c) for conv, c in zip(self.laterals, maps, strict=True)])
        d4, d2 = (self.dse[0](p5, p4), self.dse[1](p3, p2)) if self.dse else (p4, p2)
        pooled = [branch(d).mean((2, 3)) for branch, d in zip(self.tdff, (d4, d2), strict=True)]
        logits: Tensor = self.classifier(torch.cat(pooled, dim=1))
        return logits


SPECS = tuple(
    ModelSpec(
        name=f"efpn_{backbone}",
        build=partial(EFPN, backbone=backbone),
        backbone=backbone,
        new_layers=("laterals", "efpn", "dse", "tdff"),
        new_layer_rate=3e-4,
        options={
            "efpn": SWITCH,
            "dse": SWITCH,
            "tdff": SWITCH,
            "efpn_upsampling": _UPSAMPLING,
            "dse_upsampling": _UPSAMPLING,
        },
        # The paper doesn't say for how many epochs: this gives each of three rates its 80.
        paper=Protocol(
            epochs=240,
            batch_size=72,
            rate=0.01,
            steps=(80, 160),
            augmentation=("mirror", "rotation"),
        ),
    )
    for backbone in ("resnet34", "resnet18")
)
