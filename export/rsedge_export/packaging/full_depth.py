"""All of a bundle's stages in a graph with a batch axis and no branches, which TensorRT needs."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rsedge_export.bundle.head import PREFIX
from rsedge_export.packaging.hosted import Hosted
from rsedge_export.packaging.whole.decisions import patched_score
from rsedge_export.packaging.whole.graph import STAGE
from rsedge_export.packaging.whole.writer import GraphWriter, Named, Tensor
from rsedge_runtime.bundle.manifest import INPUT_NAME, NOVELTY_NAME, OUTPUT_NAME
from rsedge_runtime.progress import log


class LastExit(NamedTuple):
    logits: Tensor  # batch x classes, calibrated
    ood_score: Tensor | None  # batch x 1


def writer_for(hosted: Hosted) -> GraphWriter:
    return GraphWriter(max(x.version for stage in hosted.stages for x in stage.opset_import))


def full_depth(hosted: Hosted, pixels: Sequence[Tensor]) -> LastExit:
    """From a batch for each network. A cascade's first one adds only to the score."""
    if hosted.graph.stages[1:]:
        log.info("Every image goes to full depth, with no early exit.")
    writer = pixels[0].writer
    scores = []
    for network, batch in zip(hosted.bundle.networks, pixels, strict=True):
        tensors: Named = {INPUT_NAME: batch}
        for index in network.stages:
            with writer.part(STAGE.format(number=index + 1)):
                tensors |= writer.inline(hosted.stages[index], tensors)
            if NOVELTY_NAME in tensors:
                scores.append(tensors.pop(NOVELTY_NAME))
    temperature = hosted.graph.temperatures[-1] if hosted.graph.temperatures else 1
    logits = tensors[OUTPUT_NAME].cast(np.float32) / float(temperature)
    if not scores:
        return LastExit(logits, None)
    highest = scores[0].apply("Max", *scores[1:]) if scores[1:] else scores[0]
    return LastExit(logits, patched_score(highest, tensors).reshape(-1, 1))


def fp32_nodes(hosted: Hosted) -> set[str]:
    """The names that `full_depth` gives to the nodes that FP16 would spoil."""
    prefixes = [STAGE.format(number=index + 1) for index in range(len(hosted.stages))]
    head = [node.name for node in hosted.stages[-1].graph.node if node.name.startswith(PREFIX)]
    return {prefix + name for prefix in prefixes for name in (*hosted.graph.fp32_layers, *head)}
