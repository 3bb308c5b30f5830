"""What a bundle's manifest.json holds. docs/formats.md describes each field."""

import builtins
import hashlib
import json
import re
from dataclasses import dataclass, replace
from typing import Any

from .. import arguments
from ..imagery.preprocessing import Preprocessing, names_clouds
from ..storage import records
from ..tasks import SINGLE_LABEL, TASKS
from .migrations import migrate

FORMAT_VERSION = 2
PRECISIONS = ("fp32", "fp16", "int8")
CALIBRATION_METHODS = ("minmax", "percentile", "entropy")
INPUT_NAME = "image"
OUTPUT_NAME = "logits"
NOVELTY_NAME = "novelty"  # a stage's second output: how unlike the training data each image is
RESULT_NAMES = OUTPUT_NAME, NOVELTY_NAME
FEATURES_NAME = (
    "rsedge_features"  # an output of the last stage, which is fetched only if it is used
)
FRAME_NAME = "frame"  # the resizer's input
PIXELS = "image_as_float"  # in int8-cpu, what a first convolution reads if it normalises itself


@dataclass(frozen=True)
class StoredFile:
    """A file of a bundle.

    Attributes:
        file: Its name.
        bytes: Its size.
        sha256: Its checksum.
    """

    file: str
    bytes: int
    sha256: str

    def __post_init__(self) -> None:
        if not re.fullmatch(r"\w[\w.-]*", self.file):
            raise ValueError(f"{self.file!r} is not the name of a file inside the bundle")

    @classmethod
    def of(cls, file: str, content: builtins.bytes) -> "StoredFile":
        return cls(file, len(content), hashlib.sha256(content).hexdigest())


@dataclass(frozen=True)
class OperatingPoint:
    """The thresholds for one budget. An image leaves at the first exit that it is above.

    Attributes:
        budget: The mean cost that they gave on validation images, as a share of full depth.
        thresholds: A confidence for each exit but the last.
    """

    budget: float
    thresholds: tuple[float, ...]


@dataclass(frozen=True)
class Graph:
    """The network in one precision and layout.

    Attributes:
        name: Such as "fp16" or "int8-cpu".
        precision: "fp32", "fp16" or "int8".
        target: "any", or the INT8 layout: "cpu", "tensorrt" or "tensorrt11".
        stages: An ONNX file for each exit.
        float_layers: The nodes that were kept out of its precision, for accuracy or against
            overflow.
        fp32_layers: The nodes that must not be computed in FP16 either.
        agreement: The share of equal labels: FP32's with its source, and the others' with FP32.
        accuracy: Of the last exit, or None without labelled images.
        tolerance: How far a check sample's logit may lie from its recorded value.
        operating_points: With early exits, by rising budget.
        mean_average_precision: Of a binary or multi-label model, on the same images.
        reduced_range: Of the CPU's INT8 graph, whether its weights are such that no sum of two
            products can overflow 16 bits.
        auto_budget: The cheapest budget that is expected to lose at most a point of accuracy.
        resizer: The graph that makes a camera frame the first stage's input.
        temperatures: What each exit's logits are divided by, to calibrate the confidence.
        excess_loss: The points that it lost at export, if that is more than `max_drop` allowed.
            Without enough test images, those that INT8 is expected to lose count too.
            Such a graph runs only when its precision is named.
        calibration_error: The expected calibration error of the last exit, after its temperature,
            on the images behind `accuracy`.
        default_budget: The budget at which it runs unless it is given one. None is full depth.
    """

    name: str
    precision: str
    target: str
    stages: tuple[StoredFile, ...]
    float_layers: tuple[str, ...]
    fp32_layers: tuple[str, ...]
    agreement: float
    accuracy: float | None
    tolerance: float
    operating_points: tuple[OperatingPoint, ...]
    mean_average_precision: float | None = None
    reduced_range: bool | None = None
    auto_budget: float | None = None
    resizer: StoredFile | None = None
    temperatures: tuple[float, ...] | None = None
    excess_loss: float | None = None
    calibration_error: float | None = None
    default_budget: float | None = None

    def __post_init__(self) -> None:
        if any(len(point.thresholds) != len(self.stages) - 1 for point in self.operating_points):
            raise ValueError(f"the thresholds of {self.name} don't fit its stages")
        if (own := self.temperatures) is not None and (
            len(own) != len(self.stages) or min(own) <= 0
        ):
            raise ValueError(f"{self.name} needs a positive temperature for each stage")
        if self.default_budget is not None and not 0 < self.default_budget <= 1:
            raise ValueError(f"the default budget of {self.name} is no share of full depth")

    @property
    def files(self) -> tuple[StoredFile, ...]:
        """Its stages, and then any `resizer`."""
        return (*self.stages, self.resizer) if self.resizer else self.stages

    @property
    def why_not_default(self) -> str | None:
        """Why it runs only when its precision is named, if that is so."""
        if self.excess_loss is None:
            return None
        measure = "points" if self.accuracy is not None else "points of agreement with FP32"
        return f"{self.name} lost {self.excess_loss:.1f} {measure} at export, more than was allowed"

    @property
    def size(self) -> int:
        """In bytes, over all stages."""
        return sum(stage.bytes for stage in self.stages)


@dataclass(frozen=True)
class Verification:
    """The images behind each graph's agreement and accuracy.

    Attributes:
        part: "test", "held-out" or "generated".
        images: How many.
        source_accuracy: That of the network which was exported, or None without labels.
        source_mean_average_precision: The same network's, if it is binary or multi-label.
    """

    part: str
    images: int
    source_accuracy: float | None
    source_mean_average_precision: float | None = None


@dataclass(frozen=True)
class Calibration:
    """How INT8 was calibrated and validated.

    Attributes:
        method: "minmax", "percentile" or "entropy".
        images: How many set the ranges.
        held_out_images: How many others validated the graphs.
        judged_by: "accuracy", "mAP" for a multi-label model, or without labels "agreement".
        max_drop: The points that INT8 was allowed to lose.
    """

    method: str
    images: int
    held_out_images: int
    judged_by: str
    max_drop: float


@dataclass(frozen=True)
class Validation:
    """The scenes behind the temperatures, and behind the thresholds of `unknown` and `keep`.

    Attributes:
        images: How many.
        unseen: Whether the model is known not to have trained on them. If not, the bundle
            promises no `max_miss`.
        answers: The file with each graph's answers for them.
    """

    images: int
    unseen: bool
    answers: StoredFile


@dataclass(frozen=True)
class Features:
    """What each graph gives for an embedding, and for `adapt`.

    Attributes:
        blocks: The width of each part. The first is the embedding, which is the last layer's
            input, and any others are pooled from earlier layers.
        network: A checksum of the exported graphs. It stays when the bundle is packaged for a
            device or patched, and a patch names it.
        memory: The file with the features of the training scenes, if export had any.
    """

    blocks: tuple[int, ...]
    network: str
    memory: StoredFile | None = None

    def __post_init__(self) -> None:
        if min(self.blocks, default=0) < 1:
            raise ValueError("the features need a width")


@dataclass(frozen=True)
class AppliedPatch:
    """What `patch` has added to a bundle.

    Attributes:
        head: The file with the refitted last layer.
        labels: How many scenes that was fitted to.
        network_classes: How many of the classes, from the first on, the graphs themselves give.
        engine_key: Where in a cache the engines of the bundle before it lie.
    """

    head: StoredFile
    labels: int
    network_classes: int
    engine_key: str

    def __post_init__(self) -> None:
        if not re.fullmatch(r"[0-9a-f]{16}", self.engine_key):
            raise ValueError(f"{self.engine_key!r} is not the key of a cache's folder")


@dataclass(frozen=True)
class Manifest:
    """What a bundle holds, and what was measured of it.

    Attributes:
        model: The network's name.
        classes: Their names, in the order of the logits.
        preprocessing: What it expects of its input.
        exit_macs: An image's multiply-accumulates up to each exit. A plain model has one.
        graphs: One for each precision and layout.
        checks: The file of check samples.
        verification: What the graphs were measured on.
        calibration: None without INT8.
        task: "single-label", "binary" or "multi-label".
        first_preprocessing: Of a cascade, what its first network expects, which is the first stage.
        frame_size: The height and width of the camera frames that a GPU resizes itself.
        validation: None if export had no scenes that the model had not trained on.
        no_unknown: Why it can't tell unknown scenes, if it can't. Format 1 never can.
        label_thresholds: Of a multi-label model, the probability above which each class is given.
        generated_checks: True if the check samples are generated images. In an older bundle they
            are four of the scenes that export was given.
        features: None if the last layer could not be found, and in an older bundle.
        patch: None unless it is patched. The graphs' figures are then those from before.
    """

    model: str
    classes: tuple[str, ...]
    preprocessing: Preprocessing
    exit_macs: tuple[int, ...]
    graphs: tuple[Graph, ...]
    checks: StoredFile
    verification: Verification
    calibration: Calibration | None
    task: str = SINGLE_LABEL.name
    first_preprocessing: Preprocessing | None = None
    frame_size: tuple[int, ...] | None = None
    validation: Validation | None = None
    no_unknown: str | None = None
    label_thresholds: tuple[float, ...] | None = None
    generated_checks: bool | None = None
    features: Features | None = None
    patch: AppliedPatch | None = None

    def __post_init__(self) -> None:
        if self.task not in TASKS:
            raise ValueError(f"there is no task {self.task!r}")
        TASKS[self.task].check_classes(self.classes)
        if self.preprocessing.keep_clouds is None and names_clouds(self.classes):
            arguments.set_fields(self, preprocessing=replace(self.preprocessing, keep_clouds=True))
        if (own := self.label_thresholds) is not None and (
            len(own) != len(self.classes) or not all(0 < x < 1 for x in own)
        ):
            raise ValueError("it needs a threshold between 0 and 1 for each class")
        if not self.graphs:
            raise ValueError("it needs one graph at least")
        if not self.exit_macs or {len(g.stages) for g in self.graphs} != {len(self.exit_macs)}:
            raise ValueError("each graph needs one stage for each exit")
        if self.first_preprocessing and len(self.exit_macs) < 2:
            raise ValueError("a cascade needs two stages at least")
        if any(graph.default_budget and not graph.operating_points for graph in self.graphs):
            raise ValueError("a default budget needs exit thresholds")
        if self.patch and not (self.features and 0 < self.network_classes <= len(self.classes)):
            raise ValueError("its patch doesn't fit its graphs")
        sides = len(self.frame_size or ())
        if any(sides != (2 if graph.resizer else 0) for graph in self.graphs):
            raise ValueError("a frame size needs a height, a width and a resizer for each graph")

    @property
    def inputs(self) -> tuple[Preprocessing, ...]:
        """What each of its networks expects, in their order. Only a cascade has two."""
        first = self.first_preprocessing
        return (first, self.preprocessing) if first else (self.preprocessing,)

    @property
    def files(self) -> tuple[StoredFile, ...]:
        """Every file but the manifest itself."""
        graphs = dict.fromkeys(file for graph in self.graphs for file in graph.files)
        memory = self.features.memory if self.features else None
        return (*graphs, *self.shared_files, *([memory] if memory else []))

    @property
    def shared_files(self) -> tuple[StoredFile, ...]:
        """Those that it takes to run any of its graphs."""
        answers = self.validation.answers if self.validation else None
        head = self.patch.head if self.patch else None
        return tuple(filter(None, (self.checks, answers, head)))

    @property
    def network_classes(self) -> int:
        """How many logits its graphs give. A patch may add classes."""
        return self.patch.network_classes if self.patch else len(self.classes)

    @property
    def tells_unknown(self) -> bool:
        """Whether its predictions say if a scene is unlike the training data."""
        return self.validation is not None and self.no_unknown is None

    @property
    def requires(self) -> tuple[str, ...]:
        """The entries without which a runtime would give other answers."""
        used = {
            "temperature": any(graph.temperatures for graph in self.graphs),
            "label thresholds": self.label_thresholds,
            "excess loss": any(graph.excess_loss for graph in self.graphs),
            "default budget": any(graph.default_budget for graph in self.graphs),
            "patch": self.patch,
        }
        return (*filter(used.get, used), *self.preprocessing.requires)

    @property
    def precisions(self) -> tuple[str, ...]:
        """Those that it has a graph for."""
        return tuple(dict.fromkeys(graph.precision for graph in self.graphs))

    def to_json(self) -> str:
        document = json.loads(records.dumps(self, FORMAT_VERSION))
        return json.dumps(document | {"sha256": _digest(document)}, indent=2, ensure_ascii=False)

    @classmethod
    def from_json(cls, text: str | bytes) -> "Manifest":
        manifest = records.loads(cls, text, FORMAT_VERSION)
        document = json.loads(text)
        # Two class names that change places would mislabel every image without any other sign.
        if document.pop("sha256", None) != _digest(document):
            raise ValueError("it was changed after export")
        migrated = migrate(document)
        if migrated is document:
            return manifest
        return records.loads(cls, json.dumps(migrated), FORMAT_VERSION)


def precision_list(name: str, value: object) -> tuple[str, ...]:
    """An argument that lists precisions: ["fp32", "int8"], "fp32,int8" or "int8"."""
    items = arguments.several(name, value, arguments.text)
    return tuple(dict.fromkeys(part.strip() for item in items for part in item.split(",")))


def _digest(document: dict[str, Any]) -> str:
    return hashlib.sha256(json.dumps(document, sort_keys=True).encode()).hexdigest()
