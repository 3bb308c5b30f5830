"""What the packages for other hosts share: a bundle's graph in each form, and its labels."""

import hashlib
import json
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
import onnx
from onnx import ModelProto, TensorProto, helper

from rsedge_export.bundle.head import for_hosts
from rsedge_export.bundle.writer import with_metadata
from rsedge_export.errors import ExportError
from rsedge_export.graph.editing import GraphBuilder, GraphView
from rsedge_export.graph.running import run
from rsedge_export.graph.stages import joined
from rsedge_export.options import PackageOptions
from rsedge_export.packaging.whole.decisions import PROBABILITIES as PROBABILITIES
from rsedge_export.packaging.whole.graph import Decisions, whole_graph
from rsedge_export.packaging.whole.pixels import whole_input
from rsedge_runtime.bundle import BUNDLE, Bundle
from rsedge_runtime.bundle.head import Head
from rsedge_runtime.bundle.manifest import OUTPUT_NAME, Graph
from rsedge_runtime.errors import join_names
from rsedge_runtime.inference.early_exit import check_limits, resolved_budget
from rsedge_runtime.inference.postprocess import Thresholds, check_decisions
from rsedge_runtime.options import DEFAULT_UNKNOWN_RATE, DecisionOptions
from rsedge_runtime.progress import log
from rsedge_runtime.storage.outputs.folders import FolderKind
from rsedge_runtime.storage.outputs.inventories import Inventory, as_of
from rsedge_runtime.storage.outputs.naming import require_folder_name

Files = dict[str, bytes | str]

MAX_BATCH = 32
CLASSES = "classes.json"
README = "README.md"
NAME = re.compile(r"\w[\w.-]{0,63}", re.ASCII)  # safe in a path, a URL and a configuration
_FULL_DEPTH = "Every image goes to full depth, as it does in the bundle at a budget of 1."
_NO_UNKNOWN = "The package gives the bundle's probabilities, but doesn't flag unknown scenes."


@dataclass(frozen=True)
class Destination:
    folder: Path
    name: str


@dataclass(frozen=True, kw_only=True)
class Hosted:
    """One graph of a bundle, and what was asked of its package."""

    bundle: Bundle
    graph: Graph
    name: str
    frame_size: tuple[int, ...] | None  # the height and width of the camera's frames, if known
    options: PackageOptions
    deciding: DecisionOptions

    @cached_property
    def stages(self) -> list[ModelProto]:
        """Checked here, as the host will not. The last has any patch's head in it."""
        stages = [onnx.load_from_string(self.bundle.read(stage)) for stage in self.graph.stages]
        inputs, expected = self.bundle.check_samples(self.graph)
        for network, images in zip(self.bundle.networks, inputs, strict=True):
            own = [stages[index] for index in network.stages]
            logits = run(own, images, exact=not self.graph.reduced_range)
            if not np.abs(logits - expected[network.stages]).max() <= self.graph.tolerance:
                raise ExportError(
                    f"{self.graph.name} gives other answers here than at export. "
                    "Use a higher `precision`."
                )
        head = Head.of(self.bundle)
        return [for_hosts(stage, head, self.bundle.manifest.tells_unknown) for stage in stages]

    @cached_property
    def budget(self) -> float | None:
        """The host can't choose one later, so the default is the bundle's, or the automatic one."""
        asked = self.options.budget
        if asked is not None:
            check_limits(self.bundle.manifest, asked, None)
        budget = resolved_budget(self.graph, asked or self.graph.default_budget or "auto")
        if asked is None and self.graph.stages[1:]:
            if budget is None:
                log.info("Every image goes to full depth, as the bundle has no automatic budget.")
            else:
                log.info("Easy images leave early, at a `budget` of %.3g.", budget)
        return budget

    @cached_property
    def whole(self) -> ModelProto:
        """The whole classifier, from an image of any size to its answer."""
        conformal = check_decisions(self.bundle, self.deciding)
        rate = self.deciding.unknown_rate
        thresholds = Thresholds.of(self.bundle, self.graph, self.budget, rate, conformal)
        decisions = Decisions(budget=self.budget, thresholds=thresholds, conformal=conformal)
        model = whole_graph(self.bundle, self.graph, self.stages, decisions, self.name)
        facts: dict[str, object] = {"input": whole_input(self.bundle.manifest.preprocessing)}
        if self.graph.stages[1:]:
            facts["budget"] = self.budget or 1
        if thresholds.most_ood_score is not None:
            facts["unknown_rate"] = rate or DEFAULT_UNKNOWN_RATE
        else:
            log.info("The bundle can't tell unknown scenes, so there is no output `unknown`.")
        if conformal is not None:
            facts |= {"keep": conformal.classes, "max_miss": conformal.max_miss}
        return self.described(model, facts)

    @cached_property
    def model(self) -> ModelProto:
        """The last network at full depth, from a batch as `image` to calibrated `probabilities`."""
        if self.graph.stages[1:]:
            log.info("%s", _FULL_DEPTH)
        if self.bundle.manifest.tells_unknown:
            log.warning("%s", _NO_UNKNOWN)
        view = GraphView(joined(self.stages[self.bundle.networks[-1].stages.start :]))
        builder = GraphBuilder.extending(view)
        logits = OUTPUT_NAME
        if self.graph.temperatures:
            temperature = builder.constant("temperature", np.float32(self.graph.temperatures[-1]))
            logits = builder.add("Div", [OUTPUT_NAME, temperature], "calibrated_logits")
        builder.add(self.bundle.task.operator, [logits], PROBABILITIES)
        shape: list[int | str] = ["batch", len(self.bundle.manifest.classes)]
        output = helper.make_tensor_value_info(PROBABILITIES, TensorProto.FLOAT, shape)
        return builder.finish(view.opset, outputs=[output])

    def described(self, model: ModelProto, facts: Mapping[str, object]) -> ModelProto:
        """With all that a program needs which has this file alone, and these `facts` too."""
        manifest = self.bundle.manifest
        common = {
            "name": self.name,
            "classes": manifest.classes,
            "task": manifest.task,
            "preprocessing": manifest.preprocessing,
            "precision": self.graph.precision,
            "bundle": self.bundle.checksum,
        }
        thresholds = self.bundle.task.thresholds
        if thresholds:
            common["label_thresholds"] = np.broadcast_to(thresholds, len(manifest.classes)).tolist()
        return with_metadata(model, common | dict(facts))

    @property
    def classes_json(self) -> str:
        return json.dumps(self.bundle.manifest.classes, indent=2) + "\n"

    @property
    def omissions(self) -> str:
        """For the README."""
        depth = f"{_FULL_DEPTH} " if self.graph.stages[1:] else ""
        return f"{depth}{_NO_UNKNOWN} " if self.bundle.manifest.tells_unknown else depth


def package_kind(
    noun: str, markers: tuple[str, ...], files: tuple[str, ...], derived: tuple[str, ...] = ()
) -> FolderKind:
    """The first of `files` is the graph, with which the others were written."""

    def recognise(folder: Path) -> Inventory:
        return as_of(folder, files, files[0]) if (folder / CLASSES).is_file() else {}

    return FolderKind(noun, markers, recognise, derived=derived)


def require_package_folder(target: Path) -> None:
    require_folder_name(target, "a package is a folder")
    if target.is_file() or BUNDLE.matches(target):
        raise ExportError(
            f"{target} is not a package, so rsedge won't replace it. Choose another name."
        )


def write_files(files: Files, folder: Path) -> None:
    for file, content in files.items():
        (folder / file).parent.mkdir(exist_ok=True)
        data = content.encode(errors="replace") if isinstance(content, str) else content
        (folder / file).write_bytes(data)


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
