"""ONNX files, from any framework."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
from onnx import ModelProto

from rsedge_export.description.metadata import read_metadata
from rsedge_export.description.model_config import ModelConfig
from rsedge_export.errors import ExportError
from rsedge_export.graph.editing import GraphView
from rsedge_export.graph.foreign import ForeignGraph
from rsedge_export.graph.loading import ORT_FORMAT, load_graph
from rsedge_export.isolation import isolated
from rsedge_export.model_files.budgets import is_safetensors
from rsedge_export.sources.base import ModelRequest, Network, Source, stated_in
from rsedge_runtime import Preprocessing
from rsedge_runtime.bundle import Logits
from rsedge_runtime.imagery.preprocessing import Pixels
from rsedge_runtime.progress import log

_AS_THEY_ARE = ModelConfig(mean=(0.0,), std=(1 / 255,))
_ARITHMETIC = ("Add", "Sub", "Mul", "Div")
# These leave the pixels' scale as it is.
_PASSING = (
    "AveragePool",
    "Cast",
    "Flatten",
    "GlobalAveragePool",
    "Identity",
    "Pad",
    "ReduceMean",
    "Reshape",
    "Resize",
    "Transpose",
)


class OnnxFile(Source):
    noun = "an ONNX file"

    @classmethod
    def recognises(cls, request: ModelRequest) -> bool:
        if not request.path.is_file():
            return False
        with request.path.open("rb") as file:
            start = file.read(8)
        # Its first field is the format's version. In a hub's cache, a file has no suffix.
        is_like_one = start.startswith(b"\x08") and not is_safetensors(request.path)
        return request.path.suffix.lower() == ".onnx" or is_like_one or start[4:] == ORT_FORMAT

    def __init__(self, request: ModelRequest) -> None:
        request.refuse(self.noun, "model", "options")
        self.name = request.name
        self._key = request.key
        model = load_graph(path := self._file(request))
        with stated_in(path):
            stated = read_metadata({x.key: x.value for x in model.metadata_props}, path)
        self._graph = ForeignGraph(model, str(path))
        shown, self.defaults = input_configs(self._graph)
        self.metadata = shown.over(stated)

    def _file(self, request: ModelRequest) -> Path:
        return request.path

    def adapt_overrides(self, overrides: ModelConfig) -> ModelConfig:
        return for_bytes(overrides) if self._graph.takes_bytes else overrides

    def network(self, preprocessing: Preprocessing, classes: Sequence[str]) -> Network:
        return convert_graph(self._graph, preprocessing, len(classes), self._key)


def convert_graph(
    graph: ForeignGraph, preprocessing: Preprocessing, classes: int, key: str | None
) -> Network:
    def convert() -> tuple[str, str | None, ModelProto]:
        output, activation = graph.choose_output(preprocessing, classes, key)
        return output, activation, graph.converted(preprocessing, output)

    def logits(images: Pixels) -> Logits:
        return isolated("Running the source", partial(graph.logits, images, preprocessing, output))

    output, activation, converted = isolated("Converting the network", convert)
    return Network(converted, logits, activation)


def input_configs(graph: ForeignGraph) -> tuple[ModelConfig, ModelConfig]:
    """What a graph's input says, and what may be guessed of it."""
    height, width, channels = graph.shape
    metadata = ModelConfig(size=(height, width) if height and width else None, channels=channels)
    defaults = ModelConfig(channels=_first_layer_bands(graph))
    if graph.takes_bytes:
        return metadata.over(_AS_THEY_ARE), defaults
    passed, factor = _entry(graph)
    if factor is not None and any(np.isclose(factor, 1 / x, rtol=0.01) for x in (255, 127.5)):
        log.info("The graph divides its input by %.4g, so it takes 0 to 255.", 1 / factor)
        return metadata.over(_AS_THEY_ARE), defaults
    # Keras has four scales, and a graph that normalises by itself has any.
    is_like_pytorch = graph.bands_first or passed[:1] == ["Transpose"]
    is_keras = any(x in graph.model.producer_name.lower() for x in ("keras", "tf2onnx", "tflite"))
    if factor is not None or is_keras or not is_like_pytorch:
        return metadata, defaults
    imagenet = Preprocessing()
    return metadata, replace(defaults, mean=imagenet.mean, std=imagenet.std)


def for_bytes(overrides: ModelConfig) -> ModelConfig:
    """A graph that takes uint8 can only be given the pixels as they are."""
    white = 1 / (overrides.scale or 1)
    is_plain = all(
        np.isclose([x * white] * 2, (1, 1 / 255), 0.01).any() for x in overrides.std or ()
    )
    if any(overrides.mean or ()) or not is_plain or overrides.pixel_type not in (None, "uint8"):
        raise ExportError(
            "The graph takes uint8, and so normalises by itself. Leave out `mean`, `std` and "
            "`pixel_type`."
        )
    return replace(overrides, mean=None, std=None, scale=None)


def _entry(graph: ForeignGraph) -> tuple[list[str], float | None]:
    """The operators before any arithmetic on the pixels; and if there is some, its first factor."""
    view = GraphView(graph.model)
    tensor = graph.input
    passed = list[str]()
    factor = None
    while len(readers := [x for x in view.consumers[tensor] if x.op_type != "Shape"]) == 1:
        (node,) = readers
        values = [view.constants[name] for name in node.input if name in view.constants]
        if node.op_type in _ARITHMETIC and values and values[0].size:
            factor = 1.0
            value = float(np.abs(values[0]).mean())
            if node.op_type in ("Mul", "Div") and value:
                return passed, value if node.op_type == "Mul" else 1 / value
        elif node.op_type not in _PASSING:
            break
        passed.append(node.op_type)
        tensor = node.output[0]
    return passed, factor


def _first_layer_bands(graph: ForeignGraph) -> int | None:
    shapes = {tensor.name: tensor.dims for tensor in graph.model.graph.initializer}
    first = next((node for node in graph.model.graph.node if node.op_type == "Conv"), None)
    shape = list(shapes.get(first.input[1], ())) if first else []
    return int(shape[1]) if len(shape) == 4 else None
