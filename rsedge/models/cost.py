"""The size and arithmetic cost of a network."""

import torch
from torch import nn
from torch.utils.flop_counter import FlopCounterMode

from rsedge_runtime import Preprocessing


def count_parameters(network: nn.Module) -> int:
    return sum(parameter.numel() for parameter in network.parameters())


def count_macs(network: nn.Module, preprocessing: Preprocessing) -> int:
    """Multiply-accumulates of the convolutions and matrix products, for one image."""
    height, width, bands = preprocessing.shape
    with FlopCounterMode(display=False) as counter:
        network.eval()(torch.zeros(1, bands, height, width))
    return int(counter.get_total_flops()) // 2
