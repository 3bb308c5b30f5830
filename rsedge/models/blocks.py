"""Building blocks that several networks share."""

import timm
from torch import Tensor, nn


def conv_bn_relu(
    inputs: int, outputs: int, kernel_size: int, stride: int = 1, dilation: int = 1
) -> nn.Sequential:
    padding = dilation * (kernel_size // 2)
    convolution = nn.Conv2d(inputs, outputs, kernel_size, stride, padding, dilation, bias=False)
    return nn.Sequential(convolution, nn.BatchNorm2d(outputs), nn.ReLU(inplace=True))


def timm_trunk(backbone: str, bands: int, *layers: str) -> nn.Sequential:
    """Layers of a timm model under their names there, so that its ImageNet weights load."""
    source = timm.create_model(backbone, in_chans=bands)
    trunk = nn.Sequential()
    for name in layers:
        trunk.add_module(name, source.get_submodule(name))
    return trunk


class SqueezeExcitation(nn.Module):
    """Channel attention (Hu et al., CVPR 2018), with a reduction of 16."""

    def __init__(self, channels: int, batch_norm: bool = False) -> None:
        super().__init__()
        hidden = max(channels // 16, 1)
        self.reduce = nn.Conv2d(channels, hidden, 1)
        self.norm = nn.BatchNorm2d(hidden) if batch_norm else nn.Identity()
        self.expand = nn.Conv2d(hidden, channels, 1)
        # The gate starts open. Half shut, each one would halve the signal of a pretrained trunk.
        nn.init.zeros_(self.expand.weight)
        nn.init.constant_(self.expand.get_parameter("bias"), 3)

    def forward(self, x: Tensor) -> Tensor:
        squeezed = x.mean((2, 3), keepdim=True)
        gate: Tensor = self.expand(self.norm(self.reduce(squeezed)).relu()).sigmoid()
        return x * gate
