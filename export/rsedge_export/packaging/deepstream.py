"""A classifier for DeepStream's nvinfer, which writes floats in and applies no softmax."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np
from onnx import ModelProto, TensorProto, helper

from rsedge_export.bundle.resizer import resizer
from rsedge_export.errors import ExportError
from rsedge_export.graph.editing import GraphBuilder, GraphView
from rsedge_export.packaging.hosted import (
    CLASSES,
    PROBABILITIES,
    README,
    Destination,
    Hosted,
    one_line_each,
    package_kind,
)
from rsedge_runtime.bundle.manifest import FRAME_NAME, INPUT_NAME
from rsedge_runtime.progress import log

RESIZES = True
_CONFIG = "nvinfer.txt"
_MODEL = "model.onnx"
_LABELS = "labels.txt"
# nvinfer would go on using an engine that it built of the previous graph.
KIND = package_kind(
    "package for DeepStream",
    (_CONFIG, _MODEL, CLASSES),
    (_MODEL, _CONFIG, _LABELS, CLASSES, README),
    derived=(f"{_MODEL}_*.engine",),
)
_NAMED = "# model: "
_FULL_HD = 1080, 1920
_MODES = {"fp32": 0, "int8": 1, "fp16": 2}
_README = """\
# {name}, in {precision}, for DeepStream

```sh
{build}gst-launch-1.0 nvurisrcbin uri=file:///path/to/flight.mp4 ! mux.sink_0 nvstreammux name=mux batch-size=1 width={width} height={height} \\
  ! nvinfer config-file-path={config} ! nvvideoconvert ! nvdsosd ! nveglglessink
```

nvinfer classifies each whole frame, and attaches {result}. For more sources, raise `batch-size` and
build the engine again.

The bundle takes {described}. The graph takes a frame of {width} x {height}, and resizes it as the bundle does.
nvinfer would first stretch a frame of any other size to that one. For another camera, package it again with that camera's frame size.

{omissions}nvinfer runs none of rsedge's checks. To try this precision on the device, run `rsedge doctor BUNDLE` there.
"""  # noqa: E501
# With no calibration file, which this graph doesn't need, nvinfer's own build falls back to FP16.
_BUILD = "/usr/src/tensorrt/bin/trtexec --onnx={model} --int8 --fp16{pins} --saveEngine={engine}\n"


def destination(output: Path, name: str, is_named: bool) -> Destination:
    """The folder itself, unless it holds another model or other files: then one inside it."""
    if KIND.matches(output / name):
        return Destination(output / name, name)
    if not KIND.matches(output):
        return Destination(output / name if any(output.glob("*")) else output, name)
    with (output / _CONFIG).open(encoding="utf-8", errors="replace") as file:
        held = next((x.removeprefix(_NAMED).strip() for x in file if x.startswith(_NAMED)), None)
    if held == name or (held is None and not is_named):
        return Destination(output, name)
    if not is_named:
        raise ExportError(
            f"{output} holds the model {held}, and this one is {name}. To replace that model, give "
            f'`name="{held}"` and `overwrite=True`. To put this one in a folder inside it, give '
            f'`name="{name}"`.'
        )
    return Destination(output / name, name)


def files(hosted: Hosted, where: Destination) -> dict[str, str | bytes]:
    manifest = hosted.bundle.manifest
    precision = hosted.graph.precision
    preprocessing = manifest.preprocessing
    task = hosted.bundle.task
    if preprocessing.bands is not None:
        raise ExportError(
            f"DeepStream feeds 8-bit video, and this model takes {preprocessing.bands} images. "
            'Use `for_="triton"`.'
        )
    height, width = _frame_size(hosted)
    model = _adapted(hosted, height, width)
    engine = f"{_MODEL}_b1_gpu0_{precision}.engine"
    pinned = _pin(model, hosted.graph.fp32_layers)
    properties = {
        "onnx-file": _MODEL,
        "model-engine-file": engine,  # where nvinfer writes what it builds
        "labelfile-path": _LABELS,
        "batch-size": 1,
        "network-mode": _MODES[precision],
        "network-type": 1,
        "process-mode": 1,
        "gie-unique-id": 1,
        "network-input-order": 1,
        "model-color-format": 2 if preprocessing.grey else int(preprocessing.bgr),
        "net-scale-factor": 1,
        "maintain-aspect-ratio": 0,
        "scaling-filter": 1,  # the default is the nearest neighbour
        "classifier-threshold": 0,
    } | ({"layer-device-precision": ";".join(f"{x}:fp32:gpu" for x in pinned)} if pinned else {})
    pins = " --precisionConstraints=obey --layerPrecisions=" + ",".join(f"{x}:fp32" for x in pinned)
    build = _BUILD.format(model=_MODEL, pins=pins if pinned else "", engine=engine)
    readme = _README.format(
        name=where.name,
        precision=precision,
        build=build if precision == "int8" else "",
        config=_CONFIG,
        result=task.rule,
        described=preprocessing.describe(),
        width=width,
        height=height,
        omissions=hosted.omissions,
    )
    settings = "".join(f"{key}={x}\n" for key, x in properties.items())
    groups = task.decision_groups(one_line_each(manifest.classes, ";"))
    return {
        _MODEL: model.SerializeToString(),
        _CONFIG: f"{_NAMED}{where.name}\n[property]\n{settings}",
        _LABELS: "".join(";".join(group) + "\n" for group in groups),
        CLASSES: hosted.classes_json,
        README: readme,
    }


def _frame_size(hosted: Hosted) -> tuple[int, ...]:
    """nvinfer's own resize doesn't antialias, so it must leave the shrinking to the graph."""
    if hosted.frame_size:
        return hosted.frame_size
    if hosted.bundle.manifest.preprocessing.crop:
        raise ExportError(
            "This model takes a centre crop, which depends on the shape of the camera's frames. "
            "Give their size as `frame_size`."
        )
    log.info("The graph takes frames of 1920 x 1080. For another camera, add `frame_size`.")
    return _FULL_HD


def _adapted(hosted: Hosted, height: int, width: int) -> ModelProto:
    """Floats in, with the resize inside. nvinfer keeps one label of each output."""
    manifest = hosted.bundle.manifest
    view = GraphView(hosted.model)
    preprocessing = manifest.preprocessing
    classes = manifest.classes
    builder = GraphBuilder(view)
    pixels = INPUT_NAME
    outputs = list(hosted.model.graph.output)

    def part(tensor: str, result: str, *bounds: list[int]) -> str:
        names = (f"{result}_{each}" for each in ("starts", "ends", "axes"))
        limits = map(builder.constant, names, np.array(bounds, np.int64))
        return builder.add("Slice", [tensor, *limits], result)

    if preprocessing.crop or (height, width) != preprocessing.shape[:2]:
        for_video = replace(preprocessing, nodata=None, scaled=False)  # a frame has no gaps
        pixels = _resized(builder, resizer(for_video, height, width))
    for node in view.nodes:
        builder.copy(node, [pixels if name == INPUT_NAME else name for name in node.input])
    if thresholds := hosted.bundle.task.thresholds:
        given = _above_thresholds(builder, thresholds)
        names = (part(given, f"label_{i}", [i], [i + 1], [1]) for i in range(len(classes)))
        outputs = [helper.make_tensor_value_info(x, TensorProto.FLOAT, ["batch", 1]) for x in names]
    shape: list[int | str] = ["batch", height, width, preprocessing.shape[2]]
    image = helper.make_tensor_value_info(INPUT_NAME, TensorProto.FLOAT, shape)
    return builder.finish(view.opset, [image], outputs)


def _resized(builder: GraphBuilder, model: ModelProto) -> str:
    """Add a resizer, without its last cast, as TensorRT has no UINT8 inside a graph."""

    def renamed(tensor: str) -> str:
        return INPUT_NAME if tensor == FRAME_NAME else f"resize_{tensor}"

    view = GraphView(model)
    for name, value in view.constants.items():
        builder.constant(renamed(name), value)
    *nodes, cast = view.nodes
    for node in nodes:
        node.name = renamed(node.name)
        builder.copy(node, list(map(renamed, node.input)), list(map(renamed, node.output)))
    return renamed(cast.input[0])


def _above_thresholds(builder: GraphBuilder, thresholds: tuple[float, ...]) -> str:
    """nvinfer has one threshold for all labels, so a probability below its own becomes 0."""
    least = builder.constant("label_thresholds", np.array(thresholds, np.float32))
    is_given = builder.add("Greater", [PROBABILITIES, least], "is_given")
    zero = builder.constant("not_given", np.float32(0))
    return builder.add("Where", [is_given, PROBABILITIES, zero], "given")


def _pin(model: ModelProto, layers: tuple[str, ...]) -> list[str]:
    """The layers that must stay in FP32. Those that a configuration can't spell are renamed."""
    pinned = []
    for index, node in enumerate(model.graph.node):
        if node.name in layers:
            if not re.fullmatch(r"[\w./-]+", node.name, re.ASCII):
                node.name = f"rsedge_fp32_{index}"
            pinned.append(node.name)
    return pinned
