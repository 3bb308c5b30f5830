"""Running a graph on the CPU, with the runtime's own settings."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any

import numpy as np
from numpy.typing import NDArray
from onnx import ModelProto, TensorProto, helper, numpy_helper

from rsedge_export.errors import ExportError
from rsedge_export.graph.editing import GraphView, is_exit
from rsedge_runtime.backends.onnxruntime.cpu import cpu_session
from rsedge_runtime.bundle import Logits
from rsedge_runtime.bundle.manifest import INPUT_NAME
from rsedge_runtime.device.cores import usable_cores
from rsedge_runtime.errors import first_line
from rsedge_runtime.imagery.preprocessing import Pixels
from rsedge_runtime.parallel import ordered_map
from rsedge_runtime.progress import track

Floats = NDArray[np.float32]

_TASKS_PER_CORE = 16
_MOST_BATCHES_PER_TASK = 16


@dataclass(frozen=True)
class Extent:
    """The values that a tensor took, and its shape for one image."""

    low: float
    high: float
    shape: tuple[int, ...]
    means: Floats | None = None  # of each channel, if a convolution reads it
    ends: tuple[Floats, Floats] | None = None  # of each channel, if a linear layer reads it

    @property
    def peak(self) -> float:
        return float(np.maximum(-self.low, self.high))

    @property
    def size(self) -> int:
        return math.prod(self.shape)


def run(
    graph: ModelProto | Sequence[ModelProto],
    images: Pixels,
    batch_size: int = 1,
    label: str | None = None,
    exact: bool = False,
) -> Logits:
    """Logits as exits x images x classes, from a graph or its stages.

    A `label` adds a bar. `exact` is for INT8 weights that can overflow the fast kernels.
    """
    stages = [graph] if isinstance(graph, ModelProto) else graph
    names = [[x.name for x in stage.graph.output if is_exit(x.name)] for stage in stages]
    outputs = stage_outputs(stages, names, images, batch_size, label, exact)
    return np.stack([logits for each in outputs for logits in each.values()])


def stage_outputs(
    stages: Sequence[ModelProto],
    names: Sequence[Sequence[str]],
    images: Pixels,
    batch_size: int = 1,
    label: str | None = None,
    exact: bool = False,
) -> list[dict[str, NDArray[Any]]]:
    """For each stage, those of its outputs that are named for it, over all the images."""
    for_gpu = any(_is_for_gpu(stage) for stage in stages)
    sessions = [open_session(widened(s) if for_gpu else s, 1, exact) for s in stages]

    inputs = [[each.name for each in stage.graph.input] for stage in stages]
    outputs = [[each.name for each in stage.graph.output] for stage in stages]

    def compute(batch: Pixels) -> list[dict[str, NDArray[Any]]]:
        tensors = {INPUT_NAME: batch}
        kept = []
        for session, taken, given, wanted in zip(sessions, inputs, outputs, names, strict=True):
            tensors |= fetch(session, given, {name: tensors[name] for name in taken})
            kept.append({name: tensors[name] for name in wanted})
        return kept

    batches = [images[i : i + batch_size] for i in range(0, len(images), batch_size)]
    # A small network runs in less time than it takes to hand a thread its task.
    cores = usable_cores()
    step = min(max(len(batches) // (_TASKS_PER_CORE * cores), 1), _MOST_BATCHES_PER_TASK)
    tasks = [batches[i : i + step] for i in range(0, len(batches), step)]
    results = chain.from_iterable(ordered_map(lambda task: list(map(compute, task)), tasks, cores))
    parts = list(track(results, label, len(batches)) if label else results)
    return [
        {name: np.concatenate([part[index][name] for part in parts]) for name in wanted}
        for index, wanted in enumerate(names)
    ]


def activations(
    model: ModelProto, tensors: Sequence[str], images: Pixels, batch_size: int = 1
) -> Iterator[dict[str, NDArray[Any]]]:
    """The named tensors for each batch in turn: all at once would take gigabytes."""
    exposed = ModelProto()
    exposed.CopyFrom(model)
    hidden = set(tensors) - {output.name for output in model.graph.output}
    exposed.graph.output.extend(map(helper.make_empty_tensor_value_info, sorted(hidden)))
    session = open_session(exposed, usable_cores())
    starts = range(0, len(images), batch_size)
    for start in track(starts, "Observing", len(starts)):
        yield fetch(session, tensors, {INPUT_NAME: images[start : start + batch_size]})


def observe(
    model: ModelProto, images: Pixels, earlier: Mapping[str, Extent] | None = None
) -> dict[str, Extent]:
    """All that export needs to know of every float tensor, from one pass over the images.

    The bounds include any `earlier` ones, and a NaN makes them NaN.
    """
    view = GraphView(model)
    extents = dict(earlier or {})
    convolved = {node.input[0] for node in view.nodes if node.op_type == "Conv"}
    multiplied = {node.input[0] for node in view.nodes if node.op_type in ("Gemm", "MatMul")}
    for count, values in enumerate(activations(model, view.float_tensors(), images)):
        for name, value in values.items():
            seen = extents.get(name, Extent(0.0, 0.0, value.shape))
            value = value.astype(np.float32, copy=False)
            low = value.min(initial=seen.low)
            high = value.max(initial=seen.high)
            seen = replace(seen, low=float(low), high=float(high))
            if name in convolved:
                means = value.reshape(*value.shape[:2], -1).mean(axis=(0, 2)) / len(images)
                seen = replace(seen, means=means + (seen.means if count else 0))
            if name in multiplied:
                rows = value.reshape(-1, value.shape[-1])
                lows, highs = seen.ends or (0, 0)
                ends = np.minimum(lows, rows.min(axis=0)), np.maximum(highs, rows.max(axis=0))
                seen = replace(seen, ends=ends)
            extents[name] = seen
    return extents


def open_session(model: ModelProto, threads: int, exact: bool = False) -> Any:
    # Fusing TensorRT's layout, ONNX Runtime would quantise biases and layers that stay float.
    half = any(tensor.data_type == TensorProto.FLOAT16 for tensor in model.graph.initializer)
    try:
        return cpu_session(model.SerializeToString(), threads, not _is_for_gpu(model), half, exact)
    except Exception as error:  # ONNX Runtime's errors have no base of their own
        raise ExportError(
            f"ONNX Runtime can't load the graph ({first_line(error)}). "
            "Upgrade onnxruntime, or choose another model."
        ) from error


def _is_for_gpu(model: ModelProto) -> bool:
    """Whether it is an INT8 graph in TensorRT's layout, which quantises its own weights."""
    stored = {tensor.name for tensor in model.graph.initializer}
    return any(n.op_type == "QuantizeLinear" and n.input[0] in stored for n in model.graph.node)


def widened(model: ModelProto) -> ModelProto:
    """With FP16's weights, but its tensors in FP32.

    A CPU computes the layers so in any case, and takes five times as long to quantise FP16.
    """
    wide = ModelProto()
    wide.CopyFrom(model)
    graph = wide.graph
    half = TensorProto.FLOAT16
    single = TensorProto.FLOAT
    stored = (*graph.initializer, *(a.t for node in graph.node for a in node.attribute))
    del graph.value_info[:]
    for tensor in (tensor for tensor in stored if tensor.data_type == half):
        values = numpy_helper.to_array(tensor).astype(np.float32)
        tensor.CopyFrom(numpy_helper.from_array(values, tensor.name))
    for to in (a for node in graph.node for a in node.attribute if a.name == "to" and a.i == half):
        to.i = single
    for kind in (value.type.tensor_type for value in (*graph.input, *graph.output)):
        if kind.elem_type == half:  # setting it would make a tensor of a sequence or a map
            kind.elem_type = single
    return wide


def fetch(
    session: Any, outputs: Sequence[str], inputs: dict[str, NDArray[Any]]
) -> dict[str, NDArray[Any]]:
    try:
        return dict(zip(outputs, session.run(outputs, inputs), strict=True))
    except Exception as error:
        shape = next(iter(inputs.values())).shape
        raise ExportError(
            f"The graph fails on an input of shape {shape} ({first_line(error)}). It must take "
            "any batch size, at the image size that it was trained with."
        ) from error
