"""A model repository for Triton Inference Server, for its ONNX Runtime backend."""

from contextlib import ExitStack
from pathlib import Path

import numpy as np
from onnx import ModelProto

from rsedge_export.isolation import isolated
from rsedge_export.packaging.hosted import (
    CLASSES,
    MAX_BATCH,
    PROBABILITIES,
    README,
    Files,
    Hosted,
    one_line_each,
    package_kind,
    require_package_folder,
    write_files,
)
from rsedge_export.packaging.triton import config
from rsedge_export.packaging.triton.config import LABELS_FILE, step_name
from rsedge_export.packaging.triton.steps import DECIDE, NETWORK, PREPARE, ensemble_steps
from rsedge_export.packaging.whole.pixels import whole_input
from rsedge_runtime import Preprocessing
from rsedge_runtime.bundle import BUNDLE
from rsedge_runtime.bundle.manifest import INPUT_NAME
from rsedge_runtime.errors import join_names
from rsedge_runtime.progress import log
from rsedge_runtime.storage.outputs.folders import FolderKind

_MODEL = "1/model.onnx"
_SETTINGS = "config.pbtxt"
_STEP_NOTE = "step.txt"
_ROLES = PREPARE, NETWORK, DECIDE
_KIND = package_kind(
    "model for Triton", (_SETTINGS, CLASSES), (_MODEL, _SETTINGS, LABELS_FILE, CLASSES)
)
_STEP_KIND = FolderKind("step of a Triton ensemble", (_SETTINGS, _STEP_NOTE))

_README = """\
# {name}, in {precision}, for Triton

Start the server in the repository, which is the folder above this one.

```sh
tritonserver --model-repository "$PWD" --http-address 127.0.0.1 --grpc-address 127.0.0.1 --allow-metrics false
```

A request is one decoded image, with no batch axis: {described}

```python
import numpy as np
import tritonclient.http as triton  # or tritonclient.grpc, on port 8001
{reading}
image = triton.InferInput("{image}", pixels.shape, "{pixels}").set_data_from_numpy(pixels)
names = {others}
best = triton.InferRequestedOutput("{probabilities}", class_count=1)
outputs = [best, *map(triton.InferRequestedOutput, names)]
answer = triton.InferenceServerClient("127.0.0.1:8000").infer("{name}", [image], outputs=outputs)
print(answer.as_numpy("{probabilities}")[0].decode())  # confidence:index:class
print({{name: answer.as_numpy(name).tolist() for name in names}})
```

{notes}
"""  # noqa: E501
_PICTURE = """\
from PIL import Image, ImageOps

pixels = np.asarray(ImageOps.exif_transpose(Image.open("scene.jpg")).convert("RGB"))"""
_RASTER = """\
import rasterio

with rasterio.open("scene.tif") as file:
    pixels = {values}"""
_ENSEMBLE_NOTE = """\
This model is an ensemble of {steps}, whose folders must stay beside it.
The network runs in batches of up to {batch} requests, and at full depth."""
_ENGINE_NOTE = """\
TensorRT builds the engine when the model first loads, which can take minutes. It keeps the engine in the folder where the server
was started. In a container, set trt_engine_cache_path in {network}/config.pbtxt to a volume."""  # noqa: E501


def write(hosted: Hosted, repository: Path, overwrite: bool) -> list[Path]:
    """The model's folder, and beside it one for each step if it is an ensemble."""
    require_package_folder(repository)
    steps = [step_name(hosted.name, role) for role in _ROLES]
    kinds = {hosted.name: _KIND} | dict.fromkeys(steps if _batch(hosted) else (), _STEP_KIND)
    inputs = list(BUNDLE.own_files(hosted.bundle.path))
    written = []
    with ExitStack() as stack:
        staged = {
            name: stack.enter_context(kind.create(repository / name, overwrite, inputs))
            for name, kind in kinds.items()
        }
        for name, files in isolated("Packaging", lambda: _models(hosted, repository)).items():
            write_files(files, staged[name])
            written += [repository / name / file for file in files]
    for name in steps:  # of the model that this one has replaced, which Triton would still load
        if overwrite and name not in kinds and _STEP_KIND.matches(repository / name):
            _STEP_KIND.remove(repository / name)
    return written


def _batch(hosted: Hosted) -> int | None:
    """The network's largest, if the model is to be an ensemble."""
    return hosted.options.batch_size or (MAX_BATCH if hosted.graph.precision == "int8" else None)


def _models(hosted: Hosted, repository: Path) -> dict[str, Files]:
    """The files of each, by its name. The one that clients call comes last."""
    name = hosted.name
    precision = hosted.graph.precision
    labels = "".join(f"{x}\n" for x in one_line_each(hosted.bundle.manifest.classes))
    models: dict[str, Files] = {}
    own: Files
    if batch := _batch(hosted):
        steps = ensemble_steps(hosted)
        for role, step in steps.items():
            part = step_name(name, role)
            if role == NETWORK:
                settings = config.network_config(part, step.model, precision, batch)
            else:
                settings = config.cpu_step_config(part, step.model)
            models[part] = {
                _MODEL: step.model.SerializeToString(),
                _SETTINGS: settings,
                _STEP_NOTE: f"This is a step of the ensemble {name}.\n",
            }
            if role != PREPARE:
                models[part][LABELS_FILE] = labels
        own = {"1/ensemble.txt": "Triton needs this version's folder, but no graph in it.\n"}
        settings = config.ensemble_config(name, steps)
        answering = steps[DECIDE].model
    else:
        own = {_MODEL: hosted.whole.SerializeToString()}
        settings = config.whole_config(name, hosted.whole, precision)
        answering = hosted.whole
    models[name] = own | {
        _SETTINGS: settings + _version_policy(repository / name),
        LABELS_FILE: labels,
        CLASSES: hosted.classes_json,
        README: _readme(hosted, answering),
    }
    return models


def _readme(hosted: Hosted, answering: ModelProto) -> str:
    manifest = hosted.bundle.manifest
    preprocessing = manifest.preprocessing
    notes = [f"`label` is an index into {CLASSES}."]
    if least := manifest.label_thresholds:
        notes.append(f"`labels` marks each class that is above its threshold: {list(least)}.")
    if batch := _batch(hosted):
        steps = join_names(step_name(hosted.name, role) for role in _ROLES)
        notes.append(_ENSEMBLE_NOTE.format(steps=steps, batch=batch))
    if hosted.graph.precision == "int8":
        notes.append(_ENGINE_NOTE.format(network=step_name(hosted.name, NETWORK)))
    notes.append(
        "Triton runs none of rsedge's checks. To try this precision on a device, run "
        "`rsedge doctor BUNDLE` there."
    )
    return _README.format(
        name=hosted.name,
        precision=hosted.graph.precision,
        described=whole_input(preprocessing),
        reading=_reading(preprocessing),
        image=INPUT_NAME,
        pixels="UINT8" if preprocessing.dtype == np.uint8 else "FP32",
        probabilities=PROBABILITIES,
        others=[x.name for x in answering.graph.output if x.name != PROBABILITIES],
        notes="\n\n".join(notes),
    )


def _reading(model: Preprocessing) -> str:
    """The client's lines that decode a file."""
    if model.bands is None:
        return _PICTURE
    if model.dtype == np.uint8:
        return _RASTER.format(values="file.read().transpose(1, 2, 0)")
    values = 'file.read(masked=True).astype("float32").filled(np.nan).transpose(1, 2, 0)'
    if model.scaled:
        values += " * np.float32(file.scales) + np.float32(file.offsets)"
    return _RASTER.format(values=values)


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
    return config.FIRST_VERSION
