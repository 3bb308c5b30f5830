"""From a PyTorch module to a simplified FP32 graph that takes uint8 pixels."""

import contextlib
import copy
import io
import logging
import re
import warnings
from collections import Counter
from collections.abc import Iterator

import numpy as np
import onnx
import onnxscript.optimizer
import onnxsim
import torch
from onnx import ModelProto
from torch import Tensor, nn

from rsedge_export.errors import ExportError
from rsedge_export.opset import lower
from rsedge_runtime import Preprocessing
from rsedge_runtime.bundle import Logits
from rsedge_runtime.errors import first_line
from rsedge_runtime.manifest import INPUT_NAME, OUTPUT_NAME
from rsedge_runtime.preprocessing import Pixels
from rsedge_runtime.progress import track


class PixelNetwork(nn.Module):
    """A copy of a network, on the CPU in FP32, with the normalisation in front of it."""

    gain: Tensor
    offset: Tensor

    def __init__(self, network: nn.Module, preprocessing: Preprocessing) -> None:
        super().__init__()
        self.network = copy.deepcopy(network).cpu().float()
        for name, values in zip(("gain", "offset"), preprocessing.normalisation, strict=True):
            # A whole row's worth: broadcast three at a time, they take a quarter of INT8's time.
            self.register_buffer(name, torch.from_numpy(values).repeat(preprocessing.width, 1))
        self.eval()

    def forward(self, image: Tensor) -> Tensor:
        # TensorRT takes uint8 only if the first node is a Cast.
        normalised = (image.float() * self.gain + self.offset).permute(0, 3, 1, 2)
        # Traced with channels-last strides, a global average gains a Gather over every element.
        logits: Tensor = self.network(normalised.contiguous())
        return logits

    def logits(self, images: Pixels) -> Logits:
        starts = range(0, len(images), 4)
        with torch.no_grad():
            batches = [
                self(torch.tensor(images[start : start + 4]))
                for start in track(starts, "PyTorch", len(starts), "batch")
            ]
        return torch.cat(batches).numpy()


def trace(network: PixelNetwork, shape: tuple[int, int, int], classes: int) -> ModelProto:
    example = torch.zeros((2, *shape), dtype=torch.uint8)  # a batch of 1 would become a constant
    _check_output(network, example, classes)
    try:
        with _quiet():
            program = torch.onnx.export(
                network,
                (example,),
                input_names=[INPUT_NAME],
                output_names=[OUTPUT_NAME],
                dynamic_shapes=({0: "batch"},),
                opset_version=18,
                dynamo=True,
                optimize=False,  # its rewrites take an epsilon of 1e-8 for zero, and drop it
                verbose=False,
            )
            assert program is not None
            onnxscript.optimizer.inline(program.model)
            onnxscript.optimizer.fold_constants(program.model, onnx_shape_inference=True)
            model = program.model_proto
            _name_layers(model)  # while their weights still have their names
            model = lower(onnxsim.simplify(model)[0])
        onnx.checker.check_model(model, full_check=True)
    except ExportError:
        raise
    except Exception as error:  # tracing runs the user's code, which may raise anything
        raise ExportError(
            f"The network can't be written as ONNX ({first_line(error.__cause__ or error)}). "
            "Its forward must not branch on pixel values or fix the batch size."
        ) from error
    _number_namesakes(model)
    return model


def _check_output(network: PixelNetwork, example: Tensor, classes: int) -> None:
    try:
        with torch.no_grad():
            output = network(example)
    except (AssertionError, RuntimeError, TypeError, ValueError) as error:
        raise ExportError(
            f"The network fails on images of shape {tuple(example.shape[1:])} "
            f"({first_line(error)}). Give the preprocessing that it was trained with."
        ) from error
    found = tuple(output.shape) if isinstance(output, Tensor) else type(output).__name__
    if found != (len(example), classes):
        raise ExportError(
            f"For {len(example)} images and {classes} classes the network gives {found}. "
            "It must give one tensor, with a logit for each class."
        )
    if not np.isfinite(output.numpy()).all():
        raise ExportError("The network gives NaN or infinity in PyTorch itself. Train it again.")


def _name_layers(model: ModelProto) -> None:
    """Name each layer after its module, and every other node after its operator."""
    for node in model.graph.node:
        weights = re.fullmatch(r"network\.(.+)\.weight", node.input[1]) if node.input[1:] else None
        node.name = weights[1] if weights else node.op_type
    _number_namesakes(model)


def _number_namesakes(model: ModelProto) -> None:
    uses = Counter(node.name for node in model.graph.node)
    for index, node in enumerate(model.graph.node):
        if not node.name or uses[node.name] > 1:
            node.name = f"{node.name or node.op_type}_{index}"


@contextlib.contextmanager
def _quiet() -> Iterator[None]:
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
