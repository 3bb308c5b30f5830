"""What TorchScript and .pt2 share: each is written as ONNX, and goes on as such a file does."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from onnx import ModelProto
from torch import Tensor
from torch.utils._pytree import tree_leaves

from rsedge_export.description.model_config import ModelConfig
from rsedge_export.graph.running import fetch, open_session
from rsedge_export.isolation import isolated
from rsedge_export.sources.base import ModelRequest
from rsedge_export.sources.checkpoints.architectures import architectures
from rsedge_runtime import Preprocessing

_MOST_ERROR = 0.005  # of the largest output


def preset_of(request: ModelRequest) -> tuple[ModelConfig, bool]:
    """With whether the user has named it. The file has its network, so `model` is only a preset."""
    if request.model is None:
        return ModelConfig(mean=Preprocessing().mean, std=Preprocessing().std), False
    has_library = isinstance(request.model, str) and ":" in request.model
    return architectures(request.model)[0].preset, has_library


def example_input(shape: Sequence[int], dtype: torch.dtype = torch.float32) -> Tensor:
    noise = torch.randn(*shape, generator=torch.Generator().manual_seed(0))
    return noise.to(dtype) if dtype.is_floating_point else (40 * noise + 128).clip(0, 255).to(dtype)


def check_conversion(program: Callable[[Tensor], Any], model: ModelProto, x: Tensor) -> None:
    """Raise ValueError unless the graph gives what the program does."""
    with torch.no_grad():
        expected = [each.numpy() for each in tree_leaves(program(x)) if isinstance(each, Tensor)]
    names = [each.name for each in model.graph.output]
    inputs = {model.graph.input[0].name: x.numpy()}
    found = isolated("Converting the network", lambda: fetch(open_session(model, 1), names, inputs))
    for name, theirs in zip(names, expected, strict=True):
        limit = _MOST_ERROR * max(float(np.abs(theirs).max()), 0.01)
        if theirs.dtype.kind == "f" and not np.abs(found[name] - theirs).max() <= limit:
            raise ValueError("the graph gives other answers; was it saved in training mode?")
