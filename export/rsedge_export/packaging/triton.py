"""A model repository for Triton Inference Server, for its ONNX Runtime backend."""

from pathlib import Path

from rsedge_export.packaging.hosted import (
    CLASSES,
    MAX_BATCH,
    PROBABILITIES,
    README,
    Destination,
    Hosted,
    one_line_each,
    package_kind,
)
from rsedge_runtime.bundle.manifest import INPUT_NAME
from rsedge_runtime.errors import join_names
from rsedge_runtime.progress import log

RESIZES = False
_MODEL = "1/model.onnx"
_SETTINGS = "config.pbtxt"
_LABELS = "labels.txt"
KIND = package_kind("model for Triton", (_SETTINGS, CLASSES), (_MODEL, _SETTINGS, _LABELS, CLASSES))

_CONFIG = """\
name: "{name}"
backend: "onnxruntime"
max_batch_size: {batch}
input [{{ name: "{image}", data_type: {pixels}, dims: {shape} }}]
output [
  {{ name: "{output}", data_type: TYPE_FP32, dims: [{classes}], label_filename: "labels.txt" }}
]
dynamic_batching {{ max_queue_delay_microseconds: 1000 }}
"""
# On a CPU, ONNX Runtime's higher levels crash on some FP16 graphs, and overflow in INT8.
_UNFUSED = "optimization { graph { level: -1 } }\n"
_TENSORRT = """\
optimization {
  graph { level: -1 }
  execution_accelerators {
    gpu_execution_accelerator [
      { name: "tensorrt", parameters { key: "precision_mode" value: "INT8" } }
    ]
  }
}
"""
_OPTIMISATION = {"fp32": "", "fp16": _UNFUSED, "int8": _TENSORRT}
_FIRST_VERSION = "version_policy { specific { versions: [1] } }\n"
_THRESHOLDS = "\n\nAn image has each label whose probability is above its threshold. In order: {}."
_README = """\
# {name}, in {precision}, for Triton

In the repository, which is the folder above this one:

```sh
tritonserver --model-repository "$PWD" --http-address 127.0.0.1 --allow-grpc false --allow-metrics false
```

```python
import tritonclient.http as triton
from rsedge_runtime import Bands, Preprocessing

pixels = {preprocessing!r}.prepare("scene.jpg")[None]
image = triton.InferInput("{image}", pixels.shape, "{pixels}").set_data_from_numpy(pixels)
best = triton.InferRequestedOutput("{output}", class_count=1)
answer = triton.InferenceServerClient("127.0.0.1:8000").infer("{name}", [image], outputs=[best])
print(answer.as_numpy("{output}")[0, 0].decode())  # probability:index:label
```

Triton doesn't resize. The client sends batch x height x width x bands, unnormalised: {described}.
`Preprocessing.prepare` gives the bundle's very pixels, and needs only numpy and Pillow. OpenCV's default resize doesn't antialias, so
with it confidences and some labels differ.{thresholds}

{omissions}Triton runs none of rsedge's checks. To try this precision on a device, run `rsedge doctor BUNDLE` there.
"""  # noqa: E501


def destination(output: Path, name: str, is_named: bool) -> Destination:
    return Destination(output / name, name)


def files(hosted: Hosted, where: Destination) -> dict[str, str | bytes]:
    manifest = hosted.bundle.manifest
    precision = hosted.graph.precision
    preprocessing = manifest.preprocessing
    least = manifest.label_thresholds
    pixels = "UINT8" if preprocessing.dtype == "uint8" else "FP32"
    words = {"name": where.name, "image": INPUT_NAME, "output": PROBABILITIES}
    sizes = {
        "batch": MAX_BATCH,
        "shape": list(preprocessing.shape),
        "classes": len(manifest.classes),
    }
    config = _CONFIG.format(pixels=f"TYPE_{pixels}", **words, **sizes)
    return {
        _MODEL: hosted.model.SerializeToString(),
        _SETTINGS: config + _OPTIMISATION[precision] + _version_policy(where.folder),
        _LABELS: "".join(f"{x}\n" for x in one_line_each(manifest.classes)),
        CLASSES: hosted.classes_json,
        README: _README.format(
            omissions=hosted.omissions,
            precision=precision,
            preprocessing=preprocessing,
            described=preprocessing.describe(),
            pixels=pixels,
            thresholds=_THRESHOLDS.format(list(least)) if least else "",
            **words,
        ),
    }


def _version_policy(folder: Path) -> str:
    """Triton would serve the highest version, under this one's labels."""
    versions = (entry.name for entry in folder.glob("*") if entry.name.isdecimal())
    if not (others := sorted(set(versions) - {"1"})):
        return ""
    log.warning(
        "%s keeps the version %s, but Triton will serve version 1, which is this bundle. "
        "The version_policy in %s says so.",
        folder,
        join_names(others),
        _SETTINGS,
    )
    return _FIRST_VERSION
