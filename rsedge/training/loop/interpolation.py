"""Weight interpolation: a fine-tuned backbone is moved part of the way back to where it started.

A few images distort its pretrained features more than they improve them (Wortsman et al., "Robust
fine-tuning of zero-shot models", CVPR 2022).
"""

import torch
from torch import Tensor, nn

from rsedge.models.spec import ModelSpec


def backbone_of(network: nn.Module, spec: ModelSpec) -> dict[str, Tensor]:
    """A copy of the pretrained parameters, on the CPU."""
    named = network.named_parameters()
    return {name: x.detach().to("cpu", copy=True) for name, x in named if not spec.in_head(name)}


@torch.no_grad()
def interpolate(network: nn.Module, start: dict[str, Tensor], share: float) -> None:
    """It leaves the batch-norm statistics, which must then be measured again."""
    for name, before in start.items():
        parameter = network.get_parameter(name)
        parameter.lerp_(before.to(parameter.device), share)
