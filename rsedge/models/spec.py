"""What rsedge knows of a network before it builds one."""

from collections.abc import Callable
from dataclasses import dataclass, field

from torch import nn

from rsedge_runtime import Preprocessing


@dataclass(frozen=True)
class ModelSpec:
    name: str
    build: Callable[..., nn.Module]  # takes the number of classes, then the model's options
    backbone: str  # the timm model whose ImageNet weights it starts from
    new_layers: tuple[str, ...] = ()  # modules, the classifier aside, that the backbone lacks
    classifier: tuple[str, ...] = ("classifier",)
    preprocessing: Preprocessing = field(default_factory=Preprocessing)
    fixed_size: bool = False  # built for one input size, as most transformers are

    def size_options(self, image_size: int) -> dict[str, int]:
        return {"img_size": image_size} if self.fixed_size else {}

    def in_classifier(self, key: str) -> bool:
        """Whether a key of the state dict belongs to the layer that names the classes."""
        return key.startswith(tuple(f"{name}." for name in self.classifier))

    def in_head(self, key: str) -> bool:
        """Whether a key of the state dict belongs to a layer that has no ImageNet weights."""
        return self.in_classifier(key) or key.startswith(tuple(f"{n}." for n in self.new_layers))
