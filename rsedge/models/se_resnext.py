"""SE-ResNeXt: ResNeXt-50 (32 x 4d) with a squeeze-and-excitation block in each bottleneck.

Han et al., "Adaptive Spatial-Scale-Aware Deep Convolutional Neural Network for High-Resolution
Remote Sensing Imagery Scene Classification".
"""

import timm
from torch import nn

from rsedge.models.spec import SWITCH, ModelSpec, Protocol

_BACKBONE = "seresnext50_32x4d"


def se_resnext(classes: int, bands: int, se: bool) -> nn.Module:
    name = _BACKBONE if se else "resnext50_32x4d"
    return timm.create_model(name, num_classes=classes, in_chans=bands)


SPECS = (
    ModelSpec(
        name="se_resnext50",
        build=se_resnext,
        backbone=_BACKBONE,
        classifier=("fc",),
        options={"se": SWITCH},
        # The paper names neither its batch size nor a weight decay: these two are rsedge's.
        paper=Protocol(
            epochs=250,
            batch_size=64,
            rate=0.1,
            steps=(50, 100, 150, 200),
            weight_decay=1e-4,
            from_scratch=True,
        ),
    ),
)
