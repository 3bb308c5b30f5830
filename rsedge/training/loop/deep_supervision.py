"""Deep supervision: auxiliary classifiers on inner layers, which are thrown away after training.

Lee et al., "Deeply-Supervised Nets", AISTATS 2015. These pool bilinearly, because what tells scenes
apart at those depths is texture.
"""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager

import torch
from torch import Tensor, nn

from rsedge.checkpoint import Description
from rsedge.models.bimobilenet import BilinearPooling

_FEATURES = 256


class AuxiliaryClassifiers(nn.Module):
    def __init__(self, network: nn.Module, layers: Sequence[str], description: Description) -> None:
        super().__init__()
        self._layers = [network.get_submodule(name) for name in layers]
        height, width, bands = description.preprocessing.shape
        blank = next(network.parameters()).new_zeros(1, bands, height, width)
        with torch.no_grad(), self.watching() as maps:
            network.eval()(blank)
        self.heads = nn.ModuleList(
            nn.Sequential(
                BilinearPooling(x.shape[1], _FEATURES, 1),
                nn.Linear(_FEATURES, len(description.classes)),
            )
            for x in maps
        )

    @contextmanager
    def watching(self) -> Iterator[list[Tensor]]:
        """Yields a list, which gains the layers' outputs as the network runs."""
        maps: list[Tensor] = []
        with ExitStack() as hooks:
            for layer in self._layers:
                hooks.enter_context(layer.register_forward_hook(lambda _, __, x: maps.append(x)))
            yield maps

    def forward(self, maps: Sequence[Tensor]) -> list[Tensor]:
        """The logits of each."""
        return [head(x) for head, x in zip(self.heads, maps, strict=True)]
