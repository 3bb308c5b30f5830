"""Checkpoints: a safetensors file that says which network it holds and what that expects."""

import hashlib
import json
import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import safetensors.torch
import torch
from torch import Tensor, nn

from rsedge.models import create_model
from rsedge_export.model_files.budgets import Budget, check_safetensors
from rsedge_runtime import Preprocessing, RsedgeError, arguments
from rsedge_runtime.errors import first_line
from rsedge_runtime.storage import records
from rsedge_runtime.tasks import SINGLE_LABEL, TASKS

FORMAT_VERSION = 2
_PICKLE_SUFFIXES = (".bin", ".ckpt", ".pt", ".pth", ".tar")


@dataclass(frozen=True)
class Description:
    model: str
    options: dict[str, Any]
    classes: tuple[str, ...]
    preprocessing: Preprocessing
    task: str = field(default=SINGLE_LABEL.name, kw_only=True)

    def __post_init__(self) -> None:
        if self.task not in TASKS:
            raise ValueError(f"there is no task {self.task!r}")

    @property
    def requires(self) -> tuple[str, ...]:
        """The entries without which an older release would give other answers."""
        return self.preprocessing.requires


@dataclass(frozen=True)
class Checkpoint(Description):
    """A trained network, and all that its file says of it.

    Attributes:
        model: Its name, as `create_model` takes it.
        options: Those that it was built with.
        classes: Their names, in the order of the logits.
        preprocessing: What it expects of its input.
        task: What its logits mean: "single-label" or "multi-label".
        network: The module, which takes normalised NCHW floats.
    """

    network: nn.Module


def save_checkpoint(path: Path, network: nn.Module, description: Description) -> None:
    tensors = {
        key: tensor.detach().cpu().clone(memory_format=torch.contiguous_format)
        for key, tensor in network.state_dict().items()
    }
    text = records.dumps(description, FORMAT_VERSION, indent=None)
    metadata = {"rsedge": text, "sha256": _digest(text, tensors)}
    path.write_bytes(safetensors.torch.save(tensors, metadata))


def load_checkpoint(path: str | os.PathLike[str]) -> Checkpoint:
    """Open a checkpoint. No code in the file is run.

    Args:
        path: A run's model.safetensors.

    Returns:
        The network, on the CPU in evaluation mode, with its classes and preprocessing.

    Raises:
        RsedgeError: The file is missing, damaged, too new, too large, or holds bare weights.

    Example:
        >>> checkpoint = load_checkpoint("run/model.safetensors")
        >>> checkpoint.classes, checkpoint.preprocessing.shape
        (('desert', 'forest', 'river'), (32, 32, 3))
    """
    path = arguments.path("path", path)
    if not path.is_file():
        raise RsedgeError(f"There is no checkpoint {path}. Give a run's model.safetensors.")
    if path.suffix.lower() in _PICKLE_SUFFIXES:
        raise _undescribed(path)
    check_safetensors(path)
    try:
        with safetensors.safe_open(path, "pt") as file:
            metadata = file.metadata() or {}
            tensors = {key: file.get_tensor(key) for key in file.keys()}  # noqa: SIM118
        if "rsedge" not in metadata:
            raise _undescribed(path)
        description = records.loads(Description, metadata["rsedge"], FORMAT_VERSION)
        if metadata.get("sha256") != _digest(metadata["rsedge"], tensors):
            raise ValueError("its contents don't match their checksum")
    except records.NewerFormatError as error:
        raise RsedgeError(f"{path} {error}") from error
    except (safetensors.SafetensorError, ValueError) as error:
        raise RsedgeError(
            f"{path} is damaged or not an rsedge checkpoint ({first_line(error)}). "
            "Copy model.safetensors from its run again."
        ) from error
    return Checkpoint(**vars(description), network=_rebuild(path, description, tensors))


def is_described(path: Path) -> bool:
    """Whether a file is an rsedge checkpoint, as opposed to bare weights."""
    try:
        check_safetensors(path)
        with safetensors.safe_open(path, "pt") as file:
            return "rsedge" in (file.metadata() or {})
    except (OSError, safetensors.SafetensorError):
        return False


def _undescribed(path: Path) -> RsedgeError:
    return RsedgeError(
        f"{path} holds weights but doesn't describe a model, so it is not an rsedge checkpoint. "
        "To export it, name its `model` and `classes`. To train from it, pass it as `weights`."
    )


def _rebuild(path: Path, description: Description, tensors: dict[str, Tensor]) -> nn.Module:
    with Budget.of(path).building(description.model):
        network = create_model(description.model, len(description.classes), **description.options)
    try:
        network.load_state_dict(tensors)
    except RuntimeError as error:
        raise RsedgeError(
            f"The weights in {path} don't fit {description.model} as the installed timm builds it. "
            "Install the timm release that trained them."
        ) from error
    return network.eval()


def _digest(description: str, tensors: dict[str, Tensor]) -> str:
    """safetensors notices a cut file, but not a changed byte."""
    digest = hashlib.sha256(description.encode())
    for key, tensor in sorted(tensors.items()):
        digest.update(json.dumps([key, list(tensor.shape)]).encode())
        digest.update(tensor.reshape(-1).view(torch.uint8).numpy().data)
    return digest.hexdigest()
