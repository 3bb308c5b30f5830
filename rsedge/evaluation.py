"""Running a PyTorch network on prepared pixels, and measuring its accuracy."""

import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import lru_cache, partial
from itertools import compress
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from rsedge.checkpoint import Checkpoint, Description, load_checkpoint
from rsedge.models import model_spec
from rsedge.models.spec import ModelSpec
from rsedge.openmp import short_spins
from rsedge_runtime import ImageError, Preprocessing, RsedgeError
from rsedge_runtime.datasets import Data, Scene, evaluation_set
from rsedge_runtime.datasets.loading import prepare_scenes, raise_unreadable
from rsedge_runtime.device.cores import usable_cores
from rsedge_runtime.imagery.preprocessing import Pixels
from rsedge_runtime.imagery.preprocessor import Preprocessor
from rsedge_runtime.inference.evaluation import Evaluation, score
from rsedge_runtime.inference.evaluator import evaluate_with
from rsedge_runtime.options import ReadOptions
from rsedge_runtime.parallel import batched, ordered_map
from rsedge_runtime.progress import log, track
from rsedge_runtime.tasks import TASKS

_KERNELS = re.compile(r"(?:sm|compute)_(\d+)")
_HELD_IMAGES = 64  # decoded, until a cascade's first network has said which go on


@dataclass(frozen=True)
class FirstStage:
    """A cascade's small network, which answers wherever its confidence is above `threshold`."""

    model: Checkpoint
    threshold: float


def best_device() -> torch.device:
    if not torch.cuda.is_available():
        return torch.device("cpu")
    major, minor = torch.cuda.get_device_capability()
    built = [int(x[1]) for name in torch.cuda.get_arch_list() if (x := _KERNELS.match(name))]
    if 10 * major + minor < min(built, default=0):
        raise RsedgeError(
            f"PyTorch {torch.__version__} has no kernels for this GPU, of compute capability "
            f"{major}.{minor}. Install a build for CUDA 12.6 from pytorch.org, or hide the GPU "
            'with CUDA_VISIBLE_DEVICES="" to use the CPU.'
        )
    return torch.device("cuda")


def normalise(images: Tensor, preprocessing: Preprocessing) -> Tensor:
    """Prepared NHWC pixels to the network's input. It comes out in channels-last memory."""
    gain, offset = _normalisation(preprocessing, images.device)
    return (images.float() * gain + offset).permute(0, 3, 1, 2)


@lru_cache
def _normalisation(preprocessing: Preprocessing, device: torch.device) -> tuple[Tensor, ...]:
    """Uploaded once: each upload makes a step wait for the GPU."""
    with torch.inference_mode(False):
        return tuple(torch.from_numpy(each).to(device) for each in preprocessing.normalisation)


@contextmanager
def _without_tf32() -> Iterator[None]:
    """On Ampere and later, PyTorch's FP32 convolutions have FP16's mantissa by default."""
    switches: tuple[Any, ...] = torch.backends.cudnn.conv, torch.backends.cuda.matmul  # type: ignore[attr-defined]
    before = [each.fp32_precision for each in switches]
    try:
        for each in switches:
            each.fp32_precision = "ieee"
        yield
    finally:
        for each, value in zip(switches, before, strict=True):
            each.fp32_precision = value


def evaluate_checkpoint(
    path: Path,
    data: Data,
    reading: ReadOptions,
    corruptions: bool = False,
    first: FirstStage | None = None,
) -> Evaluation:
    checkpoint = load_checkpoint(path)
    scenes = evaluation_set(TASKS[checkpoint.task].read(data, checkpoint.classes))
    inputs = Preprocessor(checkpoint.preprocessing, reading)
    log.debug("Backend: PyTorch on %s. Precision: fp32, as for every checkpoint.", best_device())
    log.debug("Input: %s.", inputs)
    measure = partial(evaluate_model, checkpoint, scenes, first=first)
    with short_spins():
        return evaluate_with(measure, inputs, scenes, corruptions)


def evaluate_model(
    model: Checkpoint,
    scenes: Sequence[Scene],
    reader: Preprocessor,
    title: str,
    first: FirstStage | None = None,
) -> Evaluation:
    """Alone, or as a cascade's large network."""
    if first is None:
        logits = logits_of(model.network, model, prepare_scenes(scenes, reader, title))
    else:
        logits = _cascade_logits(first, model, scenes, reader, title)
    return score(TASKS[model.task], logits, scenes, model.classes, "pytorch", "fp32")


def _cascade_logits(
    first: FirstStage, large: Checkpoint, scenes: Sequence[Scene], reader: Preprocessor, title: str
) -> Iterator[NDArray[np.float32]]:
    """Each image is read once for both networks, as a bundle reads it."""
    small = first.model
    prepare = partial(reader.for_dataset().prepare_input, first=small.preprocessing)
    prepared = ordered_map(prepare, [scene.path for scene in scenes], usable_cores())
    failures: list[ImageError] = []
    for batch in batched(track(prepared, title, len(scenes)), _HELD_IMAGES):
        failures += [each for each in batch if isinstance(each, ImageError)]
        images = [each for each in batch if not isinstance(each, ImageError)]
        if failures:
            continue
        logits = np.stack(list(logits_of(small.network, small, (x.pixels for x in images))))
        is_hard = TASKS[small.task].confidence(logits) <= first.threshold
        if pixels := [x.later() for x in compress(images, is_hard) if x.later]:
            logits[is_hard] = list(logits_of(large.network, large, pixels))
        yield from logits
    raise_unreadable(failures)


def evaluate_network(
    network: nn.Module, description: Description, pixels: Iterable[Pixels], scenes: Sequence[Scene]
) -> Evaluation:
    """Accuracy in FP32, which is what export starts from."""
    logits = logits_of(network, description, pixels)
    return score(TASKS[description.task], logits, scenes, description.classes, "pytorch", "fp32")


def features_and_logits(
    network: nn.Module, description: Description, pixels: Iterable[Pixels]
) -> tuple[NDArray[np.float32], NDArray[np.float32]]:
    """For each image, what the last classifier is given and what it gives."""
    with classifier_inputs(network, model_spec(description.model)) as seen, short_spins():
        logits = np.stack(list(logits_of(network, description, pixels)))
    return torch.cat(seen).cpu().numpy(), logits


@contextmanager
def classifier_inputs(network: nn.Module, spec: ModelSpec) -> Iterator[list[Tensor]]:
    """Yields a list, which gains the last classifier's input at each forward pass."""
    layers = [layer for name, layer in network.named_modules() if spec.in_classifier(f"{name}.")]
    last = (layers or [*network.modules()])[-1]
    seen = list[Tensor]()
    with last.register_forward_pre_hook(lambda _, x: seen.append(x[0].flatten(1))):
        yield seen


def logits_of(
    network: nn.Module, description: Description, pixels: Iterable[Pixels]
) -> Iterator[NDArray[np.float32]]:
    device = best_device()
    network.to(device).eval()
    for batch in batched(pixels, 64 if device.type == "cuda" else 8):
        images = torch.from_numpy(np.stack(batch)).to(device)
        with torch.no_grad(), _without_tf32():
            result = network(normalise(images, description.preprocessing))
        yield from result.cpu().numpy()
