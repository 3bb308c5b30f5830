"""A classifier for DeepStream's nvinfer, which writes floats in and applies no softmax."""

import re
from pathlib import Path

import numpy as np
from onnx import ModelProto, TensorProto, helper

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
from rsedge_export.packaging.resizer import resizer
from rsedge_runtime.bundle.manifest import FRAME_NAME, INPUT_NAME, Manifest
from rsedge_runtime.imagery.fitting import centre_crop
from rsedge_runtime.progress import log

_CONFIG, _MODEL, _LABELS = "nvinfer.txt", "model.onnx", "labels.txt"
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

The bundle takes {described}. {resize}

{omissions}nvinfer runs none of rsedge's checks. To try this precision on the device, run `rsedge doctor BUNDLE` there.
"""  # noqa: E501
# With no calibration file, which this graph doesn't need, nvinfer's own build falls back to FP16.
_BUILD = "/usr/src/tensorrt/bin/trtexec --onnx={model} --int8 --fp16{pins} --saveEngine={engine}\n"
_EXACT = "The graph resizes a frame of that size as the bundle does."
_STRETCHED = (
    "nvinfer stretches each frame to {} x {} with a filter that doesn't antialias, so confidences "
    "and some labels differ from the bundle's."
)
_SQUARE = (
    " The graph has the centre crop in it, which is the bundle's for a square frame: cut others "
    "to a square first, with nvvideoconvert's `src-crop`."
)
_BORDER = " Pad a frame to a square first, as the bundle does."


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
        log.warning(
            "%s holds the model %s, which stays, so %s goes in a folder inside it. "
            "To replace that model, add `name=%r`.",
            *(output, held, name, held),
        )
    return Destination(output / name, name)


def files(hosted: Hosted, where: Destination) -> dict[str, str | bytes]:
    manifest, precision = hosted.bundle.manifest, hosted.graph.precision
    preprocessing, is_exclusive = manifest.preprocessing, hosted.bundle.task.exclusive
    if preprocessing.bands is not None:
        raise ExportError(
            f"DeepStream feeds 8-bit video, and this model takes {preprocessing.bands} images. "
            'Use `for_="triton"`.'
        )
    model = _adapted(hosted)
    engine, pinned = f"{_MODEL}_b1_gpu0_{precision}.engine", _pin(model, hosted.graph.fp32_layers)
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
    height, width = manifest.frame_size or _FULL_HD
    readme = _README.format(
        name=where.name,
        precision=precision,
        build=build if precision == "int8" else "",
        config=_CONFIG,
        result="the most likely class" if is_exclusive else "each class above its threshold",
        described=preprocessing.describe(),
        width=width,
        height=height,
        resize=_resize_note(manifest),
        omissions=hosted.omissions,
    )
    settings = "".join(f"{key}={x}\n" for key, x in properties.items())
    return {
        _MODEL: model.SerializeToString(),
        _CONFIG: f"{_NAMED}{where.name}\n[property]\n{settings}",
        _LABELS: (";" if is_exclusive else "\n").join(one_line_each(manifest.classes, ";")) + "\n",
        CLASSES: hosted.classes_json,
        README: readme,
    }


def _resize_note(manifest: Manifest) -> str:
    if manifest.frame_size:
        return _EXACT
    stretched = _STRETCHED.format(*_fed_size(manifest))
    log.warning(
        "%s For the bundle's very answers, export with the camera's `frame_size`.", stretched
    )
    if not manifest.preprocessing.crop:
        return stretched
    return stretched + {"center": _SQUARE, "border": _BORDER}.get(
        manifest.preprocessing.crop_mode, ""
    )


def _adapted(hosted: Hosted) -> ModelProto:
    """Floats in, with the resize or the crop inside. nvinfer keeps one label of each output."""
    manifest, view = hosted.bundle.manifest, GraphView(hosted.model)
    preprocessing, classes = manifest.preprocessing, manifest.classes
    builder = GraphBuilder(view)
    width, height = _fed_size(manifest)
    pixels, outputs = INPUT_NAME, list(hosted.model.graph.output)

    def part(tensor: str, result: str, *bounds: list[int]) -> str:
        names = (f"{result}_{each}" for each in ("starts", "ends", "axes"))
        limits = map(builder.constant, names, np.array(bounds, np.int64))
        return builder.add("Slice", [tensor, *limits], result)

    if manifest.frame_size:
        pixels = _resized(builder, resizer(preprocessing, height, width))
    elif (crop := centre_crop(preprocessing)) and (width, height) != crop.size:
        (top, rows), (left, columns) = map(crop.kept, (height, width), crop.size[::-1])
        pixels = part(INPUT_NAME, "cropped", [top, left], [top + rows, left + columns], [1, 2])
    for node in view.nodes:
        builder.copy(node, [pixels if name == INPUT_NAME else name for name in node.input])
    if not hosted.bundle.task.exclusive:
        given = _above_thresholds(builder, hosted.bundle.manifest.label_thresholds or (0.5,))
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


def _fed_size(manifest: Manifest) -> tuple[int, int]:
    """The width and the height."""
    if manifest.frame_size:
        return manifest.frame_size[1], manifest.frame_size[0]
    preprocessing = manifest.preprocessing
    size, crop = (preprocessing.width, preprocessing.height), centre_crop(preprocessing)
    return crop.before if crop and crop.ratio < 1 else size


def _pin(model: ModelProto, layers: tuple[str, ...]) -> list[str]:
    """The layers that must stay in FP32. Those that a configuration can't spell are renamed."""
    pinned = []
    for index, node in enumerate(model.graph.node):
        if node.name in layers:
            if not re.fullmatch(r"[\w./-]+", node.name, re.ASCII):
                node.name = f"rsedge_fp32_{index}"
            pinned.append(node.name)
    return pinned
