"""Any classifier of the timm library, by its name there."""

from typing import Any

import timm
from torch import nn

from rsedge.models.spec import ModelSpec
from rsedge_runtime import Preprocessing


def timm_spec(name: str) -> ModelSpec | None:
    """None unless timm itself has the model: a name never fetches code or a configuration."""
    if not timm.is_model(name):
        return None
    try:
        config = timm.get_pretrained_cfg(name) or timm.models.PretrainedCfg()
    except RuntimeError:  # a known architecture with an unknown tag
        return None

    named = config.classifier or ()
    classifier = (named,) if isinstance(named, str) else tuple(named)

    def build(classes: int, bands: int, **options: Any) -> nn.Module:
        sizes: dict[str, Any] = {"num_classes": classes, "in_chans": bands}
        network = timm.create_model(name, exportable=True, **sizes, **options)
        # In MobileNets, EfficientNets and DLA, timm's start is the larger the fewer the classes.
        # With a dataset's few, the first logits are so wild that they spoil the backbone.
        for path, layer in network.named_modules():
            if path in classifier and isinstance(layer, (nn.Linear, nn.Conv2d)):
                layer.reset_parameters()
        return network

    size = config.input_size[1] if config.fixed_input_size else 224
    return ModelSpec(
        name=name,
        build=build,
        backbone=name,
        classifier=classifier,
        preprocessing=Preprocessing(size, size, tuple(config.mean), tuple(config.std)),
        fixed_size=config.fixed_input_size,
    )
