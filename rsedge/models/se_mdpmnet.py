"""SE-MDPMNet.

Zhang et al., "A Lightweight and Discriminative Model for Remote Sensing Scene Classification With
Multidilation Pooling Module", IEEE JSTARS, 2019. https://doi.org/10.1109/JSTARS.2019.2919317
"""

from itertools import chain

import torch
from torch import Tensor, nn

from rsedge.models.blocks import SqueezeExcitation, conv_bn_relu, timm_trunk
from rsedge.models.spec import SWITCH, ModelSpec, Protocol

_BACKBONE = "mobilenetv2_100"
_BRANCH_CHANNELS = 256
# For the bottlenecks of groups 4 to 7, which then all have stride 1 (Table IX).
_DILATIONS = {
    "hybrid": ((1, 2, 3, 4), (2, 3, 4), (2, 3, 4), (1,)),
    "same": ((2, 2, 2, 2), (2, 2, 2), (4, 4, 4), (4,)),
    "none": (),
}


class MultiDilationPooling(nn.Module):
    """The global average of the features, beside those of a dilated convolution for each rate."""

    def __init__(self, channels: int, rates: tuple[int, ...], se: bool, dilated: bool) -> None:
        super().__init__()
        self.branches = nn.ModuleList(
            nn.Sequential(
                conv_bn_relu(channels, _BRANCH_CHANNELS, 3, dilation=rate)
                if dilated
                else conv_bn_relu(channels, _BRANCH_CHANNELS, kernel_size=rate),
                SqueezeExcitation(_BRANCH_CHANNELS, batch_norm=True) if se else nn.Identity(),
            )
            for rate in rates
        )

    def forward(self, x: Tensor) -> Tensor:
        maps = [x, *(branch(x) for branch in self.branches)]
        return torch.cat([features.mean((2, 3)) for features in maps], dim=1)


class SEMDPMNet(nn.Module):
    def __init__(
        self,
        classes: int,
        bands: int,
        dilation: str,
        se: bool,
        last_conv: bool,
        rates: tuple[int, ...],
        pooling_se: bool,
        pooling_dilated: bool,
    ) -> None:
        super().__init__()
        last = ("conv_head", "bn2") if last_conv else ()
        self.trunk = timm_trunk(_BACKBONE, bands, "conv_stem", "bn1", "blocks", *last)
        for group, dilations in enumerate(_DILATIONS[dilation], start=3):
            for index, rate in enumerate(dilations):
                depthwise = self.trunk.get_submodule(f"blocks.{group}.{index}.conv_dw")
                assert isinstance(depthwise, nn.Conv2d)
                depthwise.stride = (1, 1)
                depthwise.dilation = (rate, rate)
                depthwise.padding = (rate, rate)
        self.gates = nn.ModuleList(
            SqueezeExcitation(_output_channels(block), batch_norm=True) if se else nn.Identity()
            for block in self._bottlenecks()
        )
        channels = _output_channels(self.trunk)
        self.pooling = MultiDilationPooling(channels, rates, pooling_se, pooling_dilated)
        self.classifier = nn.Linear(channels + len(rates) * _BRANCH_CHANNELS, classes)

    def forward(self, x: Tensor) -> Tensor:
        stem, norm, _, *last = self.trunk
        x = norm(stem(x))
        for bottleneck, gate in zip(self._bottlenecks(), self.gates, strict=True):
            x = gate(bottleneck(x))  # after the residual sum
        for layer in last:
            x = layer(x)
        logits: Tensor = self.classifier(self.pooling(x))
        return logits

    def _bottlenecks(self) -> list[nn.Module]:
        groups = self.trunk.get_submodule("blocks").children()
        return list(chain.from_iterable(group.children() for group in groups))


def _output_channels(module: nn.Module) -> int:
    return [layer for layer in module.modules() if isinstance(layer, nn.Conv2d)][-1].out_channels


SPECS = (
    ModelSpec(
        name="se_mdpmnet",
        build=SEMDPMNet,
        backbone=_BACKBONE,
        new_layers=("gates", "pooling"),
        new_layer_rate=3e-3,
        options={
            "dilation": tuple(_DILATIONS),
            "se": SWITCH,
            "last_conv": (False, True),
            "rates": ((3, 5, 7), list),
            "pooling_se": SWITCH,
            "pooling_dilated": SWITCH,
        },
        paper=Protocol(
            epochs=100,
            batch_size=32,
            rate=0.01,
            steps=(30, 60),
            weight_decay=1e-4,
            augmentation=("flips", "rotation", "colour"),
            crop_from=256 / 224,
            own_statistics=True,
        ),
    ),
)
