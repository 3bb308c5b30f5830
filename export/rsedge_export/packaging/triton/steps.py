"""The whole classifier, cut before and after its networks, as the steps of a Triton ensemble.

Only then can Triton batch images of different sizes. TensorRT needs the cut too: given the resize,
whose shapes follow the image's, it would build a new engine for each new size.
"""

from dataclasses import dataclass, field

import numpy as np
from onnx import ModelProto

from rsedge_export.errors import ExportError
from rsedge_export.packaging.full_depth import full_depth, writer_for
from rsedge_export.packaging.hosted import PROBABILITIES, Hosted
from rsedge_export.packaging.whole.decisions import LABELS, answer
from rsedge_export.packaging.whole.pixels import input_shape, prepared
from rsedge_runtime.bundle.manifest import INPUT_NAME, NOVELTY_NAME, OUTPUT_NAME
from rsedge_runtime.inference.postprocess import Thresholds, check_decisions

PREPARE = "prepare"
NETWORK = "network"
DECIDE = "decide"
# A cascade's first network has the first of each.
_PREPARED = ("first_pixels", "pixels")
_NETWORK_INPUTS = ("first_image", INPUT_NAME)


@dataclass(frozen=True)
class Step:
    model: ModelProto
    sources: dict[str, str] = field(default_factory=dict)  # where an input has another name
    unused: tuple[str, ...] = ()  # the outputs that are only for a client of this step itself


def ensemble_steps(hosted: Hosted) -> dict[str, Step]:
    if hosted.options.budget not in (None, 1):
        raise ExportError(
            "In INT8, or with a `batch_size`, Triton runs every image at full depth. Leave out "
            '`budget`, or give `precision="fp16"` and no `batch_size`.'
        )
    return {PREPARE: _prepare(hosted), NETWORK: _network(hosted), DECIDE: _decide(hosted)}


def _prepare(hosted: Hosted) -> Step:
    writer = writer_for(hosted)
    last = hosted.bundle.manifest.preprocessing
    image = writer.input(INPUT_NAME, last.dtype, input_shape(last))
    models = [network.preprocessing for network in hosted.bundle.networks]
    named = dict(zip(_PREPARED[-len(models) :], models, strict=True))
    outputs = {name: prepared(image, model) for name, model in named.items()}
    shapes = {name: [1, *model.shape] for name, model in named.items()}
    return Step(writer.finish(PREPARE, outputs, shapes))


def _network(hosted: Hosted) -> Step:
    writer = writer_for(hosted)
    models = [network.preprocessing for network in hosted.bundle.networks]
    pixels = [
        writer.input(name, model.dtype, ["batch", *model.shape])
        for name, model in zip(_NETWORK_INPUTS[-len(models) :], models, strict=True)
    ]
    logits, ood_score = full_depth(hosted, pixels)
    outputs = {OUTPUT_NAME: logits, PROBABILITIES: logits.apply(hosted.bundle.task.operator)}
    if ood_score is not None:
        outputs[NOVELTY_NAME] = ood_score
    classes = len(hosted.bundle.manifest.classes)
    shapes: dict[str, list[int | str]] = {
        name: ["batch", 1 if name == NOVELTY_NAME else classes] for name in outputs
    }
    return Step(
        model=writer.finish(NETWORK, outputs, shapes),
        sources=dict(zip(_NETWORK_INPUTS, _PREPARED, strict=True)),
        unused=(PROBABILITIES,),
    )


def _decide(hosted: Hosted) -> Step:
    bundle = hosted.bundle
    conformal = check_decisions(bundle, hosted.deciding)
    thresholds = Thresholds.of(bundle, hosted.graph, None, hosted.deciding.unknown_rate, conformal)
    writer = writer_for(hosted)
    classes = len(bundle.manifest.classes)
    logits = writer.input(OUTPUT_NAME, np.float32, [1, classes]).reshape(-1)
    ood_score = None
    if bundle.manifest.tells_unknown:
        ood_score = writer.input(NOVELTY_NAME, np.float32, [1, 1]).reshape(-1)
    wanted = conformal.wanted if conformal else None
    outputs = answer(bundle.task, logits, ood_score, thresholds, wanted)
    shapes = {name: [classes if name in (PROBABILITIES, LABELS) else 1] for name in outputs}
    return Step(writer.finish(DECIDE, outputs, shapes))
