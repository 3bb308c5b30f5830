"""A classifier for DeepStream's nvinfer, which writes floats in and applies no softmax."""

import re
from collections.abc import Collection
from dataclasses import replace
from pathlib import Path

import numpy as np
from onnx import ModelProto, TensorProto

from rsedge_export.bundle.resizer import resizer
from rsedge_export.errors import ExportError
from rsedge_export.graph.editing import GraphView
from rsedge_export.packaging.full_depth import fp32_nodes, full_depth, writer_for
from rsedge_export.packaging.hosted import (
    CLASSES,
    PROBABILITIES,
    README,
    Destination,
    Files,
    Hosted,
    one_line_each,
    package_kind,
)
from rsedge_export.packaging.whole.writer import Named, Tensor
from rsedge_runtime import Preprocessing
from rsedge_runtime.bundle.manifest import FRAME_NAME, INPUT_NAME
from rsedge_runtime.inference.postprocess import Thresholds, check_decisions
from rsedge_runtime.progress import log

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
_MODES = {"fp32": 0, "fp16": 2}
_UNKNOWN = "unknown"
_LUMA = np.array([[0.299], [0.587], [0.114]], np.float32)
_README = """\
# {name}, in {precision}, for DeepStream

```sh
gst-launch-1.0 nvurisrcbin uri=file:///path/to/flight.mp4 ! mux.sink_0 nvstreammux name=mux batch-size=1 width={width} height={height} \\
  ! nvinfer config-file-path={config} ! nvvideoconvert ! nvdsosd ! nveglglessink
```

nvinfer classifies each whole frame, and attaches {result}.{unknown}
For more sources, raise `batch-size` and build the engine again.
{build}
The bundle takes {described}. The graph takes a frame of {width} x {height}, and resizes it as the bundle does.
nvinfer would first stretch a frame of any other size to that one. For another camera, package it again with that camera's frame size.

nvinfer runs none of rsedge's checks. To try this precision on the device, run `rsedge doctor BUNDLE` there.
"""  # noqa: E501
_BUILD = """
From DeepStream 9, nvinfer builds this engine itself. An earlier one {otherwise}, so build it first:

```sh
/usr/src/tensorrt/bin/trtexec --onnx={model} {flags} --saveEngine={engine}
```
"""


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


def files(hosted: Hosted, where: Destination) -> Files:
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
    pinned = _pin(model, fp32_nodes(hosted))
    # nvinfer's own FP16 mode holds no layer to FP32, and its INT8 mode needs a calibration file.
    # Strongly typed, it follows the graph. A release that ignores that key computes in FP32.
    is_typed = precision == "int8" or bool(pinned)
    mode = "fp32" if is_typed else precision
    engine = f"{_MODEL}_b1_gpu0_{mode}.engine"
    fed = _fed(hosted)
    properties = {
        "onnx-file": _MODEL,
        "model-engine-file": engine,  # where nvinfer writes what it builds
        "labelfile-path": _LABELS,
        "batch-size": 1,
        "network-mode": _MODES[mode],
        "network-type": 1,
        "process-mode": 1,
        "gie-unique-id": 1,
        "network-input-order": 1,
        "model-color-format": 2 if fed.grey else int(fed.bgr),
        "net-scale-factor": 1,
        "maintain-aspect-ratio": 0,
        "scaling-filter": 1,  # the default is the nearest neighbour
        "classifier-threshold": 0,
    } | ({"strongly-typed": 1} if is_typed else {})
    names = one_line_each(manifest.classes, ";")
    groups = task.decision_groups(names)
    unknown = ""
    if model.graph.output[-1].name == _UNKNOWN:
        label = _UNKNOWN
        while label in names:
            label += "_scene"
        groups.append([label])
        unknown = f" A frame that is unlike the training scenes also gets the label `{label}`."
    readme = _README.format(
        name=where.name,
        precision=precision,
        build=_build_note(precision, pinned, engine) if is_typed else "",
        config=_CONFIG,
        result=task.rule,
        unknown=unknown,
        described=preprocessing.describe(),
        width=width,
        height=height,
    )
    settings = "".join(f"{key}={x}\n" for key, x in properties.items())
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
    if any(network.preprocessing.crop for network in hosted.bundle.networks):
        raise ExportError(
            "This model takes a centre crop, which depends on the shape of the camera's frames. "
            "Give their size as `frame_size`."
        )
    log.info("The graph takes frames of 1920 x 1080. For another camera, add `frame_size`.")
    return _FULL_HD


def _build_note(precision: str, pinned: list[str], engine: str) -> str:
    flags = "--int8 --fp16" if precision == "int8" else "--fp16"
    if pinned:  # a layer that computes in FP32 could still round its output to FP16
        types = ",".join(f"{name}:fp32" for name in pinned)
        flags += (
            f" --precisionConstraints=obey --layerPrecisions={types} --layerOutputTypes={types}"
        )
    otherwise = "can't" if precision == "int8" else "would compute in FP32"
    return _BUILD.format(otherwise=otherwise, model=_MODEL, flags=flags, engine=engine)


def _adapted(hosted: Hosted, height: int, width: int) -> ModelProto:
    """Floats in, with the resize inside. nvinfer keeps one label of each output, if above zero."""
    bundle = hosted.bundle
    check_decisions(bundle, hosted.deciding)
    fed = _fed(hosted)
    writer = writer_for(hosted)
    frame = writer.input(INPUT_NAME, np.float32, ["batch", height, width, fed.shape[2]])
    pixels = []
    for number, network in enumerate(bundle.networks, 1):
        model = network.preprocessing
        with writer.part(f"resize{number}/"):
            pixels.append(_resized(_colours(frame, fed, model), model, height, width))
    logits, ood_score = full_depth(hosted, pixels)
    outputs = _labels(hosted, logits.apply(bundle.task.operator))
    most = Thresholds.of(bundle, hosted.graph, None, hosted.deciding.unknown_rate).most_ood_score
    if ood_score is not None and most is not None:
        outputs[_UNKNOWN] = (~(ood_score <= most)).cast(np.float32)  # which NaN is too
    else:
        log.info("The bundle can't tell unknown scenes, so no frame gets the label `unknown`.")
    classes = len(bundle.manifest.classes)
    shapes: dict[str, list[int | str]] = {
        name: ["batch", classes if name == PROBABILITIES else 1] for name in outputs
    }
    return writer.finish(hosted.name, outputs, shapes)


def _fed(hosted: Hosted) -> Preprocessing:
    """The network whose colours nvinfer gives: the last, unless only an earlier one has any."""
    models = [network.preprocessing for network in hosted.bundle.networks]
    return next((model for model in reversed(models) if not model.grey), models[-1])


def _colours(frame: Tensor, fed: Preprocessing, model: Preprocessing) -> Tensor:
    """A cascade's networks may differ in them."""
    if model.grey and not fed.grey:
        return frame.apply("MatMul", _LUMA[::-1] if fed.bgr else _LUMA).apply("Round")
    return frame if model.grey or model.bgr == fed.bgr else frame.take([2, 1, 0], axis=3)


def _resized(frame: Tensor, model: Preprocessing, height: int, width: int) -> Tensor:
    """By the resizer without its last cast, as TensorRT has no UINT8 inside a graph."""
    if not model.crop and (height, width) == model.shape[:2]:
        return frame
    graph = resizer(replace(model, nodata=None, scaled=False), height, width)  # a frame has no gaps
    graph.graph.node[-1].op_type = "Identity"
    del graph.graph.node[-1].attribute[:]
    graph.graph.output[0].type.tensor_type.elem_type = TensorProto.FLOAT
    return frame.writer.inline(graph, {FRAME_NAME: frame})[INPUT_NAME]


def _labels(hosted: Hosted, probabilities: Tensor) -> Named:
    """nvinfer has one threshold for all labels, so a probability below its own becomes 0."""
    if not (thresholds := hosted.bundle.task.thresholds):
        return {PROBABILITIES: probabilities}
    given = (probabilities > np.array(thresholds, np.float32)).choose(probabilities, 0)
    indices = range(len(hosted.bundle.manifest.classes))
    return {f"label_{index}": given.take([index], axis=1) for index in indices}


def _pin(model: ModelProto, layers: Collection[str]) -> list[str]:
    """The layers that must stay in FP32. Those that a command line can't spell are renamed."""
    floats = set(GraphView(model).float_tensors())
    pinned = []
    for index, node in enumerate(model.graph.node):
        if node.name in layers and floats.issuperset(node.output):  # not shapes
            if not re.fullmatch(r"[\w./-]+", node.name, re.ASCII):
                node.name = f"rsedge_fp32_{index}"
            pinned.append(node.name)
    return pinned
