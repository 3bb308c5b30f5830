"""Joining a bundle's stages, the resize before them and the decisions after them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from onnx import ModelProto

from rsedge_export.packaging.whole.decisions import (
    LABELS,
    OOD_SCORE,
    PROBABILITIES,
    answer,
    leaves,
    patched_score,
)
from rsedge_export.packaging.whole.pixels import input_shape, prepared
from rsedge_export.packaging.whole.writer import GraphWriter, Named, Tensor
from rsedge_runtime.bundle import Bundle
from rsedge_runtime.bundle.manifest import INPUT_NAME, NOVELTY_NAME, OUTPUT_NAME, Graph
from rsedge_runtime.inference.conformal import ConformalFilter
from rsedge_runtime.inference.early_exit import thresholds_for
from rsedge_runtime.inference.postprocess import Thresholds

# The names of nodes and tensors begin with their part's.
PREPARING = "prepare/"
STAGE = "stage{number}/"
DECIDING = "decide/"
EXIT = "exit"


@dataclass(frozen=True, kw_only=True)
class Decisions:
    """What a classifier is told when it is opened, and a graph when it is written."""

    budget: float | None  # None takes every image to the last exit
    thresholds: Thresholds
    conformal: ConformalFilter | None


def whole_graph(
    bundle: Bundle, graph: Graph, stages: Sequence[ModelProto], decisions: Decisions, name: str
) -> ModelProto:
    """It takes one image of any size. Each output has one value, or one for each class."""
    writer = GraphWriter(max(x.version for stage in stages for x in stage.opset_import))
    model = bundle.manifest.preprocessing
    image = writer.input(INPUT_NAME, model.dtype, input_shape(model))
    starts = {network.stages.start: network.preprocessing for network in bundle.networks}
    exit_thresholds = thresholds_for(graph, decisions.budget)

    def from_stage(index: int, carried: Named, earlier_score: Tensor | None) -> Named:
        """The logits, score and number of the exit at which the image leaves."""
        if index in starts:
            with writer.part(PREPARING):
                carried = {INPUT_NAME: prepared(image, starts[index])}
        with writer.part(STAGE.format(number=index + 1)):
            given = writer.inline(stages[index], carried)
        logits = given[OUTPUT_NAME].cast(np.float32).reshape(-1)
        score = given.get(NOVELTY_NAME)
        if score is not None and earlier_score is not None:
            score = score.apply("Max", earlier_score)

        def leave() -> Named:
            temperature = graph.temperatures[index] if graph.temperatures else 1
            number = writer.constant([index + 1], np.int64)
            scores = {} if score is None else {OOD_SCORE: patched_score(score, given)}
            return {OUTPUT_NAME: logits / float(temperature), EXIT: number} | scores

        def go_on() -> Named:
            return from_stage(index + 1, carried | given, score)

        if index == len(stages) - 1:
            return leave()
        if exit_thresholds is None:
            return go_on()
        return writer.branch(leaves(bundle.task, logits, exit_thresholds[index]), leave, go_on)

    with writer.part(DECIDING):
        found = from_stage(0, {}, None)
        wanted = decisions.conformal.wanted if decisions.conformal else None
        score = found.get(OOD_SCORE)
        outputs = answer(bundle.task, found[OUTPUT_NAME], score, decisions.thresholds, wanted)
    if len(stages) > 1:
        outputs[EXIT] = found[EXIT]
    classes = len(bundle.manifest.classes)
    shapes = {key: [classes if key in (PROBABILITIES, LABELS) else 1] for key in outputs}
    return writer.finish(name, outputs, shapes)
