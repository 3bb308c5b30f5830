"""A bundle's features: one more output of each graph, and their values on the training scenes.

They are the last layer's input, and then whatever the OOD score pools of earlier layers anyway.
So the output costs a copy, and leaves every layer and its rounding as they were.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from onnx import ModelProto, TensorProto, helper

from rsedge_export.calibration.ood.feature_hooks import FeatureHook, Role, find_feature_hooks, pool
from rsedge_export.calibration.validator import CalibratedGraph, CalibratedModel
from rsedge_export.graph.editing import GraphBuilder, GraphView
from rsedge_export.graph.running import stage_outputs
from rsedge_export.isolation import name_step
from rsedge_runtime.bundle.manifest import FEATURES_NAME, OUTPUT_NAME
from rsedge_runtime.bundle.memory import FeatureScaler, Memory

_ROLES: tuple[Role, ...] = ("last", "deep", "early")
_PRECISION_ENDINGS = re.compile(r"(_fp16|_fp32|_d?q)+$")
_LEAST_SCENES = 10
_MOST_HELD_OUT = 0.25  # of the rows
_MOST_BYTES = 360_000
_BYTES_PER_FEATURE = 0.48  # once compressed, and likewise for a logit
_BYTES_PER_LOGIT = 2.6


@dataclass(frozen=True)
class Featured:
    model: CalibratedModel
    blocks: tuple[int, ...] = ()  # the width of each layer's part; none if there is no last layer
    memory: Memory | None = None


def with_features(model: CalibratedModel) -> Featured:
    """One head serves all graphs, so a layer counts only if it is the same one in each."""
    name_step("Adding the embedding")
    views = [GraphView(graph.networks[-1][-1]) for graph in model.graphs]
    hooks = [{hook.role: hook for hook in find_feature_hooks(view)} for view in views]
    roles = [role for role in _ROLES if _is_shared(role, views, hooks)]
    if "last" not in roles:
        return Featured(model)
    blocks = tuple(hooks[0][role].width for role in roles)
    graphs = []
    for graph, view, own in zip(model.graphs, views, hooks, strict=True):
        stage = _with_output(view, [own[role] for role in roles])
        *earlier, last = graph.networks
        graphs.append(replace(graph, networks=[*earlier, [*last[:-1], stage]]))
    model = replace(model, graphs=tuple(graphs))
    return Featured(model, blocks, _memory(model, blocks))


def _is_shared(
    role: Role, views: Sequence[GraphView], hooks: Sequence[dict[Role, FeatureHook]]
) -> bool:
    if not all(role in own for own in hooks):
        return False
    found = [own[role] for own in hooks]
    if role == "last":
        return len({(hook.width, "_smooth" in hook.tensor) for hook in found}) == 1
    is_pooled = all(hook.pooled in view.producer for hook, view in zip(found, views, strict=True))
    return is_pooled and len({_PRECISION_ENDINGS.sub("", hook.tensor) for hook in found}) == 1


def _with_output(view: GraphView, hooks: Sequence[FeatureHook]) -> ModelProto:
    builder = GraphBuilder.extending(view)
    names = [x.pooled if x.pooled in view.producer else pool(builder, x) for x in hooks]
    if names[1:]:
        builder.add("Concat", names, FEATURES_NAME, axis=1)
    else:
        builder.add("Identity", names, FEATURES_NAME)
    shape: list[int | str] = ["batch", sum(hook.width for hook in hooks)]
    output = helper.make_tensor_value_info(FEATURES_NAME, TensorProto.FLOAT, shape)
    return builder.finish(view.opset, outputs=[*view.model.graph.output, output])


def _memory(model: CalibratedModel, blocks: Sequence[int]) -> Memory | None:
    """None for a model that can't be adapted: one with several labels, or with no scenes."""
    converted = model.converted
    split = model.split
    if converted.task.no_labels is not None or len(split.known) < _LEAST_SCENES:
        return None
    name_step("Remembering the training scenes")
    row_bytes = _BYTES_PER_FEATURE * sum(blocks) + _BYTES_PER_LOGIT * len(converted.classes)
    rows = max(int(_MOST_BYTES / row_bytes), 2 * _LEAST_SCENES)
    labels = np.zeros(0, np.intp)
    if model.truth is not None:
        labels = model.truth[: min(len(split.scenes), int(_MOST_HELD_OUT * rows))].argmax(axis=1)
    pixels = split.reader.read(split.known[: rows - len(labels)], converted.inputs[-1])
    known = len(pixels)
    if len(labels):
        pixels = np.concatenate([pixels, model.pixels[-1][: len(labels)]])

    graph = _usual_graph(model)
    stages = graph.networks[-1]
    names = [*([OUTPUT_NAME] for _ in stages[1:]), [OUTPUT_NAME, FEATURES_NAME]]
    outputs = stage_outputs(stages, names, pixels, exact=graph.converted.needs_exact_kernels)[-1]
    scaler = FeatureScaler.fit(outputs[FEATURES_NAME][:known], blocks)
    return Memory(
        scaler=scaler,
        features=scaler(outputs[FEATURES_NAME]),
        logits=outputs[OUTPUT_NAME],
        held_out_labels=labels,
    )


def _usual_graph(model: CalibratedModel) -> CalibratedGraph:
    """That which a CPU runs unasked, as `adapt` will, so that old and new scenes round alike."""
    for graph in model.graphs:
        if graph.converted.record.target == "cpu" and not graph.converted.record.why_not_default:
            return graph
    return model.graphs[0]
