"""A graph for other makers' compilers, with samples by which to check what they make of it."""

import json
from pathlib import Path

import numpy as np
from onnx import ModelProto

from rsedge_export.checks.generated import generated_images
from rsedge_export.errors import ExportError
from rsedge_export.graph.portable import PORTABLE_OPSET, portable
from rsedge_export.graph.running import Floats, fetch, open_session, widened
from rsedge_export.packaging.hosted import (
    CLASSES,
    README,
    Destination,
    Files,
    Hosted,
    one_line_each,
    package_kind,
)
from rsedge_export.packaging.whole.decisions import PROBABILITIES
from rsedge_runtime import Preprocessing
from rsedge_runtime.bundle import Bundle
from rsedge_runtime.bundle.manifest import INPUT_NAME, Graph
from rsedge_runtime.imagery.preprocessing import Pixels
from rsedge_runtime.imagery.transforms.resizing import centre_crop

_MODEL = "model.onnx"
_LABELS = "labels.txt"
_CHECKS = "checks.json"
KIND = package_kind("plain package", (_MODEL, _CHECKS), (_MODEL, _LABELS, CLASSES, _CHECKS))

_SAMPLES = 4
_TOLERANCE = 0.001  # of a probability, in FP32
_README = """\
# {name}, for any compiler

`model.onnx` is in FP32 and opset {opset}. Its operators are {operators}.

| Tensor | Shape | Content |
|---|---|---|
| image | {shape} | {content} |
| probabilities | {batch} x {classes} | Calibrated, in the order of `labels.txt` |

{resize} The graph normalises the values itself. An image is given {rule}.{thresholds}

Each `check-N.bin` is one whole input, as little-endian float32, and `checks.json` has its probabilities. A conversion in FP32
must give those to within {tolerance}. The samples are generated patterns.

```sh
pnnx model.onnx fp16=0
trtexec --onnx=model.onnx --loadInputs=image:check-1.bin --dumpOutput
```

{omissions}"""  # noqa: E501
_THRESHOLDS = " In order, the thresholds are {}."


def graph_for(bundle: Bundle, precision: str | None) -> Graph:
    graph = bundle.graph(precision, "cpu") if precision else bundle.default_graph("cpu")
    if graph.precision == "int8" or precision == "fp16":
        raise ExportError(
            "A plain graph is in FP32, as each compiler lowers the precision in its own way. "
            "Leave out `precision`, and export with fp32 among the `precisions`."
        )
    return graph


def destination(output: Path, name: str, is_named: bool) -> Destination:
    return Destination(output, name)


def files(hosted: Hosted, where: Destination) -> Files:
    manifest = hosted.bundle.manifest
    preprocessing = manifest.preprocessing
    batch_size = hosted.options.batch_size or 1
    source = widened(hosted.model)
    model = portable(source, batch_size)
    batches = _batches(_samples(hosted), batch_size)
    inputs = {f"check-{number}.bin": _planes(x).tobytes() for number, x in enumerate(batches, 1)}
    answers = _answers(source, model, batches)
    shape = [batch_size, *np.roll(preprocessing.shape, 1).tolist()]
    record = {
        "shape": shape,
        "tolerance": _TOLERANCE,
        "samples": [
            {"input": file, PROBABILITIES: each.astype(float).round(7).tolist()}
            for file, each in zip(inputs, answers, strict=True)
        ],
    }
    thresholds = manifest.label_thresholds or hosted.bundle.task.thresholds
    readme = _README.format(
        name=where.name,
        opset=PORTABLE_OPSET,
        operators=", ".join(sorted({node.op_type for node in model.graph.node})),
        shape=" x ".join(map(str, shape)),
        content=_content(preprocessing),
        batch=batch_size,
        classes=len(manifest.classes),
        resize=_resize(preprocessing),
        rule=hosted.bundle.task.rule,
        thresholds=_THRESHOLDS.format(list(thresholds)) if thresholds else "",
        tolerance=_TOLERANCE,
        omissions=hosted.omissions,
    )
    words = f"float32, {' x '.join(map(str, shape))}. {_content(preprocessing)}."
    described = hosted.described(model, {"input": f"{words} {_resize(preprocessing)}"})
    return {
        _MODEL: described.SerializeToString(),
        _LABELS: "".join(f"{name}\n" for name in one_line_each(manifest.classes)),
        CLASSES: hosted.classes_json,
        **inputs,
        _CHECKS: json.dumps(record) + "\n",
        README: readme.rstrip() + "\n",
    }


def _samples(hosted: Hosted) -> Pixels:
    """An older bundle's own are real scenes, which must not be handed on."""
    if hosted.bundle.manifest.generated_checks:
        return hosted.bundle.check_samples(hosted.graph)[0][-1]
    return generated_images(hosted.bundle.manifest.preprocessing, _SAMPLES)


def _batches(images: Pixels, size: int) -> Pixels:
    """The last is filled up with the first images again."""
    count = -(-len(images) // size)
    return np.resize(images, (count, size, *images.shape[1:]))


def _planes(batch: Pixels) -> Floats:
    return np.ascontiguousarray(batch.transpose(0, 3, 1, 2), "<f4")


def _answers(source: ModelProto, model: ModelProto, batches: Pixels) -> list[Floats]:
    """Those of the bundle's own graph, which the plain one must give too."""
    original = open_session(source, 1)
    converted = open_session(model, 1)
    answers = []
    for batch in batches:
        expected = fetch(original, [PROBABILITIES], {INPUT_NAME: batch})[PROBABILITIES]
        found = fetch(converted, [PROBABILITIES], {INPUT_NAME: _planes(batch)})[PROBABILITIES]
        if not (error := np.abs(found - expected).max()) <= _TOLERANCE:
            raise ExportError(
                f"The plain graph's probabilities are {error:.2g} off the bundle's. "
                'Use `for_="onnx"`.'
            )
        answers.append(expected)
    return answers


def _content(model: Preprocessing) -> str:
    if model.bands:
        values = "after their scale and offset" if model.scaled else "as they are stored"
        return f"Of {model.bands}, the values {values}. Where one is missing, give its band's mean"
    if model.grey:
        return "Grey levels from 0 to 255"
    return f"{'Blue, green and red' if model.bgr else 'Red, green and blue'}, from 0 to 255"


def _resize(model: Preprocessing) -> str:
    how = f"with Pillow's {model.resize} filter or its equal, or the confidences will differ"
    if (crop := centre_crop(model)) is None:
        return f"Stretch each image to that size {how}."
    width, height = crop.before
    aim = {"center": "to cover", "squash": "to", "border": "to fit into"}[crop.mode]
    return (
        f"Resize each image {aim} {height} x {width} {how}. Then crop or pad it about its centre."
    )
