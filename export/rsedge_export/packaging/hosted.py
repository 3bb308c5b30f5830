"""What the packages for other hosts share: one graph that gives probabilities, and its labels."""

import hashlib
import json
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import onnx
from onnx import ModelProto, TensorProto, helper

from rsedge_export.errors import ExportError
from rsedge_export.graph.editing import GraphBuilder, GraphView
from rsedge_export.graph.running import run
from rsedge_export.graph.stages import joined
from rsedge_runtime.bundle import Bundle
from rsedge_runtime.bundle.manifest import OUTPUT_NAME, Graph
from rsedge_runtime.errors import join_names
from rsedge_runtime.progress import log
from rsedge_runtime.storage.outputs.folders import FolderKind
from rsedge_runtime.storage.outputs.inventories import Inventory, as_of

PROBABILITIES = "probabilities"
MAX_BATCH = 32
CLASSES = "classes.json"
README = "README.md"
NAME = re.compile(r"\w[\w.-]{0,63}", re.ASCII)  # safe in a path, a URL and a configuration
_NO_UNKNOWN = "The package gives the bundle's probabilities, but doesn't flag unknown scenes."


@dataclass(frozen=True)
class Destination:
    folder: Path
    name: str


@dataclass(frozen=True)
class Hosted:
    bundle: Bundle
    graph: Graph
    model: ModelProto  # from `image` to `probabilities`
    frame_size: tuple[int, ...] | None  # the height and width of the camera's frames, if known

    @classmethod
    def of(cls, bundle: Bundle, graph: Graph, frame_size: tuple[int, ...] | None) -> "Hosted":
        own = graph.stages[len(bundle.manifest.inputs) - 1 :]  # not a cascade's first network
        model = joined([onnx.load_from_string(bundle.read(stage)) for stage in own])
        images, expected = bundle.check_samples(graph)
        logits = run(model, images[-1], exact=not graph.reduced_range)
        if not np.abs(logits[-1] - expected[-1]).max() <= graph.tolerance:
            raise ExportError(
                f"{graph.name} gives other answers here than at export. Use a higher `precision`."
            )
        if graph.stages[1:]:
            log.info("Every image goes to full depth, as it does in the bundle with no budget.")
        if bundle.manifest.tells_unknown:
            log.warning("%s", _NO_UNKNOWN)
        builder = GraphBuilder.extending(view := GraphView(model))
        logits_name = OUTPUT_NAME
        if graph.temperatures:
            temperature = builder.constant("temperature", np.float32(graph.temperatures[-1]))
            logits_name = builder.add("Div", [OUTPUT_NAME, temperature], "calibrated_logits")
        builder.add(bundle.task.operator, [logits_name], PROBABILITIES)
        shape: list[int | str] = ["batch", len(bundle.manifest.classes)]
        output = helper.make_tensor_value_info(PROBABILITIES, TensorProto.FLOAT, shape)
        return cls(
            bundle=bundle,
            graph=graph,
            model=builder.finish(view.opset, outputs=[output]),
            frame_size=frame_size or bundle.manifest.frame_size,
        )

    @property
    def classes_json(self) -> str:
        return json.dumps(self.bundle.manifest.classes, indent=2) + "\n"

    @property
    def omissions(self) -> str:
        """For the README."""
        return f"{_NO_UNKNOWN} " if self.bundle.manifest.tells_unknown else ""


def package_kind(
    noun: str, markers: tuple[str, ...], files: tuple[str, ...], derived: tuple[str, ...] = ()
) -> FolderKind:
    """The first of `files` is the graph, with which the others were written."""

    def recognise(folder: Path) -> Inventory:
        return as_of(folder, files, files[0]) if (folder / CLASSES).is_file() else {}

    return FolderKind(noun, markers, recognise, derived=derived)


def plain_name(name: str) -> str:
    """Names in another script stay apart."""
    plain = re.sub(r"[^\w.-]+", "_", name, flags=re.ASCII).strip("_.-")[:56] or "model"
    if name.isascii():
        return plain
    return f"{plain}_{hashlib.sha256(name.encode(errors='replace')).hexdigest()[:6]}"


def one_line_each(classes: Sequence[str], separators: str = "") -> list[str]:
    """A host splits its labels at line ends and `separators`, so no name may hold one."""
    commas = str.maketrans(separators, "," * len(separators))
    names = [re.sub(r"[\x00-\x1f\x7f\x85\u2028\u2029]+", " ", x).translate(commas) for x in classes]
    if len(set(names)) < len(names):
        alike = [repr(x) for x, name in zip(classes, names, strict=True) if names.count(name) > 1]
        raise ExportError(
            f"The classes {join_names(alike)} would have one name in the host's labels. "
            "Export with other names as `classes`."
        )
    if changed := [f"{a!r} as {b!r}" for a, b in zip(classes, names, strict=True) if a != b]:
        log.warning(
            "The labels file has %s. classes.json has the names as they are.", join_names(changed)
        )
    return names
