"""Writing the files of a bundle."""

import json
from collections.abc import Sequence
from pathlib import Path

import onnx

from rsedge_runtime import Preprocessing, __version__
from rsedge_runtime.bundle import MANIFEST
from rsedge_runtime.bundle.manifest import Manifest, StoredFile
from rsedge_runtime.storage import records


def serialised(
    model: onnx.ModelProto, classes: Sequence[str], preprocessing: Preprocessing, task: str
) -> bytes:
    """With all that a program needs which has this file alone."""
    model.producer_name, model.producer_version = "rsedge", __version__
    properties = {"classes": classes, "preprocessing": records.plain(preprocessing), "task": task}
    onnx.helper.set_model_props(
        model, {key: json.dumps(value, ensure_ascii=False) for key, value in properties.items()}
    )
    onnx.checker.check_model(model, full_check=True)
    return bytes(model.SerializeToString())


def store(folder: Path, name: str, content: bytes) -> StoredFile:
    (folder / name).write_bytes(content)
    return StoredFile.of(name, content)


def store_manifest(folder: Path, manifest: Manifest) -> Manifest:
    (folder / MANIFEST).write_text(manifest.to_json() + "\n", encoding="utf-8")
    return manifest
