"""A PyTorch module, traced to a simplified FP32 graph that takes pixels."""

import contextlib
import copy
import io
import logging
import re
import warnings
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import onnxscript.optimizer
import torch
from onnx import ModelProto
from torch import Tensor, nn

from rsedge_export.checks.verification import check_fp32
from rsedge_export.description.model_config import ModelConfig
from rsedge_export.errors import ExportError
from rsedge_export.graph.editing import exit_names
from rsedge_export.graph.endings import drop_activations
from rsedge_export.graph.running import run
from rsedge_export.graph.simplifying import number_namesakes, simplify
from rsedge_export.isolation import isolated
from rsedge_export.sources.base import ModelRequest, Network, Source
from rsedge_runtime import Preprocessing
from rsedge_runtime.bundle import Logits
from rsedge_runtime.bundle.manifest import INPUT_NAME
from rsedge_runtime.errors import first_line, join_names
from rsedge_runtime.imagery.preprocessing import Pixels
from rsedge_runtime.progress import track


class Module(Source):
    noun = "a PyTorch module"

    @classmethod
    def recognises(cls, request: ModelRequest) -> bool:
        return isinstance(request.network, nn.Module)

    def __init__(self, request: ModelRequest) -> None:
        request.refuse(self.noun, "model", "options", "key")
        assert isinstance(request.network, nn.Module)
        self.name = type(request.network).__name__
        self._module = request.network
        self.defaults = ModelConfig(channels=first_layer_bands(self._module.state_dict()))

    def network(self, preprocessing: Preprocessing, classes: Sequence[str]) -> Network:
        return convert(self._module, preprocessing)


def first_layer_bands(state: Mapping[str, Any]) -> int | None:
    """How many bands the first convolution takes."""
    weights = (x for name, x in state.items() if name.endswith("weight") and isinstance(x, Tensor))
    return next((int(tensor.shape[1]) for tensor in weights if tensor.ndim == 4), None)


def convert(module: nn.Module, preprocessing: Preprocessing) -> Network:
    network = PixelNetwork(module, preprocessing)
    tiles = preprocessing.extremes
    if not np.isfinite(expected := network.logits(tiles)).all():
        raise ExportError("The network itself gives NaN or infinity. Train it again.")
    whole = trace(network, preprocessing)
    graph = ModelProto()
    graph.CopyFrom(whole)
    if not (activations := drop_activations(graph)):
        return Network(whole, network.logits)
    # Its logits can't be had from the module, so the graph is checked with its activation on.
    isolated("Converting the network", partial(check_fp32, whole, tiles, expected))
    return Network(
        graph,
        lambda images: isolated("Running the source", partial(run, graph, images)),
        next(iter(activations.values())),
    )


class PixelNetwork(nn.Module):
    """A copy of a network, on the CPU in FP32, with the normalisation in front of it.

    It gives a list of logits: one for each exit if the network has a `forward_exits`, or else one.
    """

    gain: Tensor
    offset: Tensor

    def __init__(self, network: nn.Module, preprocessing: Preprocessing) -> None:
        super().__init__()
        self.network = copy.deepcopy(network).cpu().float()
        for name, values in zip(("gain", "offset"), preprocessing.normalisation, strict=True):
            # A whole row's worth: broadcast three at a time, they take a quarter of INT8's time.
            self.register_buffer(name, torch.from_numpy(values).repeat(preprocessing.width, 1))
        self.eval()

    def forward(self, image: Tensor) -> list[Tensor]:
        # TensorRT takes uint8 only if the first node is a Cast.
        normalised = (image.float() * self.gain + self.offset).permute(0, 3, 1, 2)
        # Traced with channels-last strides, a global average gains a Gather over every element.
        normalised = normalised.contiguous()
        forward_exits = getattr(self.network, "forward_exits", None)
        if forward_exits is None:
            return [self.network(normalised)]
        return list(forward_exits(normalised))

    def logits(self, images: Pixels) -> Logits:
        starts = range(0, len(images), 4)
        batches = (
            images[start : start + 4] for start in track(starts, "PyTorch", len(starts), "batch")
        )
        return torch.cat([self._checked(batch) for batch in batches], dim=1).numpy()

    def _checked(self, images: Pixels) -> Tensor:
        try:
            with torch.no_grad():
                exits = self(torch.tensor(images))
        except (AssertionError, RuntimeError, TypeError, ValueError) as error:
            raise ExportError(
                f"The network fails on images of shape {images.shape[1:]} "
                f"({first_line(error)}). Give the preprocessing that it was trained with."
            ) from error
        forms = {tuple(x.shape) if isinstance(x, Tensor) else type(x).__name__ for x in exits}
        if len(forms) != 1 or not isinstance(exits[0], Tensor) or exits[0].ndim != 2:
            raise ExportError(
                f"For {len(images)} images the network gives {join_names(forms)}. "
                "It must give one tensor, with a logit for each class."
            )
        return torch.stack(exits)


def trace(network: PixelNetwork, preprocessing: Preprocessing) -> ModelProto:
    example = preprocessing.extremes  # two images: a batch of 1 would become a constant
    outputs = exit_names(len(network.logits(example)))
    try:
        with quiet():
            model = written_as_onnx(
                network,
                (torch.tensor(example),),
                input_names=[INPUT_NAME],
                output_names=outputs,
                dynamic_shapes=({0: "batch"},),
            )
        return isolated("Converting the network", partial(_simplified, model))
    except ExportError:
        raise
    except Exception as error:  # tracing runs the user's code, which may raise anything
        raise ExportError(
            f"The network can't be written as ONNX ({first_line(error.__cause__ or error)}). "
            "Its forward must not branch on pixel values or fix the batch size."
        ) from error


def written_as_onnx(*program: Any, **options: Any) -> ModelProto:
    # Its own optimiser takes an epsilon of 1e-8 for zero, and drops it.
    written = torch.onnx.export(
        *program, opset_version=18, dynamo=True, optimize=False, verbose=False, **options
    )
    assert written is not None
    onnxscript.optimizer.inline(written.model)
    onnxscript.optimizer.fold_constants(written.model, onnx_shape_inference=True)
    model: ModelProto = written.model_proto
    _name_layers(model)  # while their weights still have their names
    number_namesakes(model)
    return model


def _simplified(model: ModelProto) -> ModelProto:
    with quiet():
        return simplify(model)


def _name_layers(model: ModelProto) -> None:
    """Name each layer after its module, and every other node after its operator."""
    for node in model.graph.node:
        weights = (
            re.fullmatch(r"(?:network\.)?(.+)\.weight", node.input[1]) if node.input[1:] else None
        )
        node.name = weights[1] if weights else node.op_type


@contextlib.contextmanager
def quiet() -> Iterator[None]:
    """The exporter reports its internals, on both streams, even when all goes well."""
    before = logging.root.manager.disable
    logging.disable(logging.ERROR)
    sink = io.StringIO()
    try:
        with (
            warnings.catch_warnings(),
            contextlib.redirect_stdout(sink),
            contextlib.redirect_stderr(sink),
        ):
            warnings.simplefilter("ignore")
            yield
    finally:
        logging.disable(before)
