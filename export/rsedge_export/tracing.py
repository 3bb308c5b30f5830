"""From a PyTorch module to a simplified FP32 graph that takes uint8 pixels."""

import contextlib
import copy
import io
import logging
import warnings
from collections.abc import Iterator

import numpy as np
import onnx
import onnxsim
import torch
from onnx import ModelProto
from torch import Tensor, nn

from rsedge_export.errors import ExportError
from rsedge_export.graphs import GraphView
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
        logits: Tensor = self.network((image.float() * self.gain + self.offset).permute(0, 3, 1, 2))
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
                verbose=False,
            )
            assert program is not None
            model = lower(onnxsim.simplify(program.model_proto)[0])
        onnx.checker.check_model(model, full_check=True)
    except ExportError:
        raise
    except Exception as error:  # tracing runs the user's code, which may raise anything
        raise ExportError(
            f"The network can't be written as ONNX ({first_line(error.__cause__ or error)}). "
            "Its forward must not branch on pixel values or fix the batch size."
        ) from error
    _name_nodes(model)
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


def _name_nodes(model: ModelProto) -> None:
    """Give each node a name of its own, which for a layer is the name of its module."""
    view, taken = GraphView(model), set()
    for index, node in enumerate(view.nodes):
        weights = [n for n in node.input[1:2] if n.startswith("network.") and n in view.constants]
        name = weights[0].removeprefix("network.").split(".weight")[0] if weights else ""
        node.name = name if name and name not in taken else f"{name or node.op_type}_{index}"
        taken.add(node.name)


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
