"""SEMSDNet.

Tian et al., "SEMSDNet: A Multiscale Dense Network With Attention for Remote Sensing Scene
Classification", IEEE JSTARS, 2021. https://doi.org/10.1109/JSTARS.2021.3074508

The paper gives no widths, so those here are rsedge's. Features are lists with a map for each scale,
from fine to coarse.
"""

import torch
from torch import Tensor, nn

from rsedge.models.blocks import SqueezeExcitation, conv_bn_relu
from rsedge.models.spec import SWITCH, ModelSpec, Protocol

_STEM_CHANNELS = 16
_FIRST_CHANNELS = (32, 64, 96)  # at 1/4, 1/8 and 1/16 of the image
_CLASSIFIER_CHANNELS = 96
# For each dense block: its layers, and for each scale that it keeps, the growth rate and the
# channels after the transition. An exit follows each block.
_BLOCKS = (
    (2, (16, 32, 64), (48, 96, 128)),
    (3, (16, 32, 64), (48, 128, 192)),
    (3, (64, 96), (160, 256)),
    (4, (128,), (320,)),
)


class FirstLayer(nn.Module):
    """Makes all the scales, each from the one before."""

    def __init__(self, bands: int) -> None:
        super().__init__()
        self.stem = conv_bn_relu(bands, _STEM_CHANNELS, 3, stride=2)
        inputs = (_STEM_CHANNELS, *_FIRST_CHANNELS[:-1])
        self.scales = nn.ModuleList(
            conv_bn_relu(*widths, 3, stride=2)
            for widths in zip(inputs, _FIRST_CHANNELS, strict=True)
        )

    def forward(self, x: Tensor) -> list[Tensor]:
        features = [self.stem(x)]
        for scale in self.scales:
            features.append(scale(features[-1]))
        return features[1:]


class Growth(nn.Module):
    """One scale of a dense layer: a regular bottleneck, and a strided one on the finer scale."""

    def __init__(self, channels: int, finer_channels: int | None, growth: int) -> None:
        super().__init__()
        share = growth // 2 if finer_channels else growth
        self.regular = _bottleneck(channels, share, stride=1)
        self.strided = _bottleneck(finer_channels, share, stride=2) if finer_channels else None

    def forward(self, x: Tensor, finer: Tensor | None) -> Tensor:
        from_finer = [] if self.strided is None else [self.strided(finer)]
        return torch.cat([x, self.regular(x), *from_finer], dim=1)


def _bottleneck(inputs: int, outputs: int, stride: int) -> nn.Sequential:
    inner = min(inputs, 2 * outputs)
    return nn.Sequential(conv_bn_relu(inputs, inner, 1), conv_bn_relu(inner, outputs, 3, stride))


class DenseLayer(nn.ModuleList):
    """Grows the coarsest `len(growth)` scales, and drops the others."""

    def __init__(self, channels: list[int], growth: tuple[int, ...]) -> None:
        kept = list(zip(channels, [None, *channels], strict=False))[-len(growth) :]
        super().__init__(Growth(*widths, rate) for widths, rate in zip(kept, growth, strict=True))
        self.channels = [width + rate for (width, _), rate in zip(kept, growth, strict=True)]

    def forward(self, features: list[Tensor]) -> list[Tensor]:
        kept = list(zip(features, [None, *features], strict=False))[-len(self) :]
        return [scale(*maps) for scale, maps in zip(self, kept, strict=True)]


class Transition(nn.ModuleList):
    def __init__(self, inputs: list[int], outputs: tuple[int, ...], se: bool) -> None:
        super().__init__(
            nn.Sequential(conv_bn_relu(wide, narrow, 1), *([SqueezeExcitation(narrow)] * se))
            for wide, narrow in zip(inputs, outputs, strict=True)
        )

    def forward(self, features: list[Tensor]) -> list[Tensor]:
        return [scale(x) for scale, x in zip(self, features, strict=True)]


class SEMSDNet(nn.Module):
    def __init__(self, classes: int, bands: int, se: bool) -> None:
        super().__init__()
        self.first = FirstLayer(bands)
        self.blocks, self.heads, self.classifier = (nn.ModuleList() for _ in range(3))
        channels = list(_FIRST_CHANNELS)
        for depth, growth, widths in _BLOCKS:
            block = nn.Sequential()
            for _ in range(depth):
                block.append(layer := DenseLayer(channels, growth))
                channels = layer.channels
            self.blocks.append(block.append(Transition(channels, widths, se)))
            channels = list(widths)
            self.heads.append(
                nn.Sequential(
                    conv_bn_relu(channels[-1], _CLASSIFIER_CHANNELS, 3, stride=2),
                    conv_bn_relu(_CLASSIFIER_CHANNELS, _CLASSIFIER_CHANNELS, 3),
                )
            )
            self.classifier.append(nn.Linear(_CLASSIFIER_CHANNELS, classes))

    def forward_exits(self, x: Tensor) -> list[Tensor]:
        """The logits of every exit, the earliest first."""
        features = self.first(x)
        exits = []
        for block, head, classifier in zip(self.blocks, self.heads, self.classifier, strict=True):
            features = block(features)
            exits.append(classifier(head(features[-1]).mean((2, 3))))
        return exits

    def forward(self, x: Tensor) -> Tensor:
        return self.forward_exits(x)[-1]


SPECS = (
    ModelSpec(
        name="semsdnet",
        build=SEMSDNet,
        backbone=None,
        early_exits=True,
        options={"se": SWITCH},
        paper=Protocol(
            epochs=150,
            batch_size=256,
            rate=0.1,
            steps=(40, 80, 120),
            nesterov=True,
            augmentation=("flips",),
            image_size=256,
            from_scratch=True,
        ),
    ),
)
