"""The resize of a camera frame as a graph, for a GPU, which would otherwise wait for the CPU's.

For one size of frame, any filter and crop is two matrix products with constant weights. Most of
those are zero, so each product is computed in blocks, from the source pixels that a block needs.
"""

from dataclasses import dataclass

import numpy as np
import onnx
from onnx import ModelProto, TensorProto, helper

from rsedge_export.errors import ExportError
from rsedge_export.graph.editing import OPSET, GraphBuilder, GraphView
from rsedge_export.graph.running import Floats, fetch, open_session
from rsedge_runtime import Preprocessing
from rsedge_runtime.bundle.manifest import FRAME_NAME, INPUT_NAME
from rsedge_runtime.imagery.transforms.resizing import centre_crop, resize

_BLOCK = 32  # resized pixels: a GPU's matrix kernels compute no fewer at once


@dataclass(frozen=True, kw_only=True)
class Resizer:
    graph: ModelProto
    frame_size: tuple[int, ...]  # the height and the width


def resizer_for(model: Preprocessing, frame_size: tuple[int, ...]) -> Resizer:
    height, width = frame_size
    return Resizer(graph=resizer(model, height, width), frame_size=frame_size)


def resizer(model: Preprocessing, height: int, width: int) -> ModelProto:
    """From `frame` to `image`, both uint8 and NHWC.

    Pillow cuts a filter's overshoot between its two passes, whose order depends on the sizes.
    """
    for across_first in (True, False):
        graph = _graph(model, height, width, across_first)
        if (error := _error(graph, model, height, width)) <= 1:
            return graph
    raise ExportError(
        f"The graph's resize of such a frame is {error} levels off the runtime's. "
        "Leave out `frame_size`."
    )


def _graph(model: Preprocessing, height: int, width: int, across_first: bool) -> ModelProto:
    crop = centre_crop(model)
    scaled = crop.scaled((width, height)) if crop else (model.width, model.height)
    across = _weights(model, width, scaled[0], model.width)
    down = _weights(model, height, scaled[1], model.height)
    frame_shape = height, width, model.shape[2]
    ends = [
        helper.make_tensor_value_info(name, TensorProto.UINT8, ["batch", *shape])
        for name, shape in ((FRAME_NAME, frame_shape), (INPUT_NAME, model.shape))
    ]
    empty = helper.make_graph([], "resizer", ends[:1], ends[1:])
    builder = GraphBuilder(
        GraphView(helper.make_model(empty, opset_imports=[helper.make_opsetid("", OPSET)]))
    )
    add = builder.add
    constant = builder.constant
    levels = constant("black", np.float32(0)), constant("white", np.float32(255))
    x = add("Cast", [FRAME_NAME], "values", to=TensorProto.FLOAT)
    x = add("Transpose", [x], "planes", perm=(0, 3, 1, 2))
    for is_across in (across_first, not across_first):
        name = "narrow" if is_across else "flat"
        x = _banded_product(builder, x, across if is_across else down, is_across, name)
        x = add("Clip", [x, *levels], f"{name}_levels")
    if (border := ~np.outer(down.any(axis=0), across.any(axis=0))).any():
        colour = np.float32(255) * np.clip(model.mean[:: -1 if model.bgr else 1], 0, 1, dtype="f")
        x = add("Add", [x, constant("border", colour[None, :, None, None] * border)], "framed")
    x = add("Round", [x], "rounded")
    x = add("Transpose", [x], "pixels", perm=(0, 2, 3, 1))
    add("Cast", [x], INPUT_NAME, to=TensorProto.UINT8)
    onnx.checker.check_model(graph := builder.finish(), full_check=True)
    return graph


def _banded_product(
    builder: GraphBuilder, planes: str, weights: Floats, is_across: bool, name: str
) -> str:
    """Resize NCHW planes along one side. `weights` has a row for each source pixel."""
    axis = 3 if is_across else 2
    parts = []
    for start in range(0, weights.shape[1], _BLOCK):
        part = f"{name}_{start}"
        block = weights[:, start : start + _BLOCK]
        used = np.flatnonzero(block.any(axis=1))
        first, end = (used[0], used[-1] + 1) if used.size else (0, 1)  # all of it may be border
        bounds = [
            builder.constant(f"{part}_{key}", np.array([value], np.int64))
            for key, value in (("first", first), ("end", end), ("axis", axis))
        ]
        source = builder.add("Slice", [planes, *bounds], f"{part}_source")
        shares = block[first:end] if is_across else block[first:end].T
        factor = builder.constant(f"{part}_weights", shares)
        parts.append(
            builder.add("MatMul", [source, factor] if is_across else [factor, source], part)
        )
    return builder.add("Concat", parts, name, axis=axis)


def _weights(model: Preprocessing, length: int, scaled: int, wanted: int) -> Floats:
    """Each source pixel's share in each pixel of one side: the runtime's resize of an identity."""
    whole = resize(np.eye(length, dtype=np.float32), scaled, length, model.resize)
    start, kept = crop.kept(scaled, wanted) if (crop := centre_crop(model)) else (0, wanted)
    before = (wanted - kept) // 2
    return np.pad(whole[:, start : start + kept], ((0, 0), (before, wanted - kept - before)))


def _error(graph: ModelProto, model: Preprocessing, height: int, width: int) -> int:
    frame = np.random.default_rng(0).integers(0, 256, (height, width, model.shape[2]), np.uint8)
    found = fetch(open_session(graph, 1), [INPUT_NAME], {FRAME_NAME: frame[None]})[INPUT_NAME][0]
    expected = model.prepare(frame)[:, :, :: -1 if model.bgr else 1]
    return int(np.abs(found - expected.astype(int)).max())
