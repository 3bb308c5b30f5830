"""Hardening for the field: a trained network learns to see degraded pictures as it saw clean ones.

Its own frozen copy is the teacher, so its answers for clean pictures hardly move. Degraded pictures
among the labelled ones, early in training or late, cost a point of accuracy on clean scenes.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from copy import deepcopy

import numpy as np
import torch
from torch import Tensor, nn
from torchvision.transforms import v2

from rsedge.evaluation import classifier_inputs, normalise
from rsedge.models.spec import ModelSpec
from rsedge.training.distillation.views import mixed
from rsedge.training.loop.activations import lean_activations
from rsedge.training.loop.depthwise import fast_depthwise
from rsedge.training.losses import LOSSES
from rsedge.training.planning import TrainingPlan
from rsedge.training.recipes.degradation import Degradation
from rsedge.training.recipes.fast import turns
from rsedge_runtime.imagery.preprocessing import Pixels
from rsedge_runtime.progress import log, track

_CLEAN = 5  # crops in a step
_COPIES = 2  # degraded ones of each
_CLEAN_WEIGHT = 3  # beside the mean of those
_WARM_UP = 10  # steps
_FEATURE_WEIGHT = 0.7  # beside the logits' loss
_MOST_CHANGED = 0.25  # of the answers for clean crops at the end, of which mixtures are near ties


def harden(network: nn.Module, plan: TrainingPlan, pixels: Sequence[Pixels], seed: int) -> None:
    """Its head and its batch-norm statistics stay, so it starts as the very same function."""
    hardening = plan.recipe.hardening
    assert hardening is not None
    log.info("Hardening it against blur, haze, noise and colour casts.")
    spec = plan.spec
    teacher = deepcopy(network.eval()).requires_grad_(False)
    learnt = [x for name, x in network.named_parameters() if not spec.in_head(name)]
    for parameter in learnt:
        parameter.requires_grad_(True)
    optimizer = torch.optim.Adam(learnt, fused=True)
    batches = track(_batches(plan, pixels, seed), "Hardening", hardening.steps, "step")
    kept = []
    with _fast_gradients(network):
        for step, images in enumerate(batches):
            share = min((step + 1) / _WARM_UP, 1) * (1 - step / hardening.steps)
            optimizer.param_groups[0]["lr"] = share * hardening.rate
            x = normalise(images.to(learnt[0].device), plan.recipe.preprocessing)
            loss, keeps = _loss(network, teacher, plan, x)
            network.zero_grad()
            torch.autograd.backward(loss)
            optimizer.step()
            kept.append(keeps)
    if not torch.cat(kept[-_WARM_UP:]).float().mean() >= 1 - _MOST_CHANGED:
        log.warning("Hardening changed its answers for clean images, so that is undone.")
        network.load_state_dict(teacher.state_dict())


def _batches(plan: TrainingPlan, pixels: Sequence[Pixels], seed: int) -> Iterator[Tensor]:
    """The clean crops, and then their degraded copies, in NHWC."""
    hardening = plan.recipe.hardening
    assert hardening is not None
    torch.manual_seed(seed)
    size = plan.recipe.source_size
    area = (hardening.crop_size / size) ** 2
    cut = v2.RandomResizedCrop(hardening.crop_size, scale=(0.7 * area, min(1.8 * area, 1)))
    crop = v2.Compose([cut, *turns()])
    degrade = Degradation(size)
    random = np.random.default_rng(seed)
    for numbers in np.resize(random.permutation(len(pixels)), (hardening.steps, _CLEAN)):
        planes = [crop(torch.from_numpy(np.array(pixels[i])).permute(2, 0, 1)) for i in numbers]
        crops = torch.stack(planes).permute(0, 2, 3, 1).float()
        # Mixtures lie between the classes, which is where answers would otherwise drift.
        clean = list(mixed(crops, crops.roll(1, 0), random).round().byte().permute(0, 3, 1, 2))
        images = torch.stack([*clean, *map(degrade, clean * _COPIES)])
        yield images.permute(0, 2, 3, 1).contiguous()


def _loss(
    network: nn.Module, teacher: nn.Module, plan: TrainingPlan, x: Tensor
) -> tuple[Tensor, Tensor]:
    """And which of the clean crops keep their answers."""
    task_loss = LOSSES[plan.description.task]
    wanted_features, wanted = _features_and_logits(teacher, plan.spec, x[:_CLEAN])
    features, logits = (
        torch.split(each, _CLEAN) for each in _features_and_logits(network, plan.spec, x)
    )
    losses = [
        _FEATURE_WEIGHT * (own - wanted_features).square().mean() / wanted_features.var()
        + task_loss.against_teacher(answers, wanted)
        for own, answers in zip(features, logits, strict=True)
    ]
    keeps = task_loss.hits(logits[0], task_loss.answers(wanted))
    return _CLEAN_WEIGHT * losses[0] + torch.stack(losses[1:]).mean(), keeps


def _features_and_logits(network: nn.Module, spec: ModelSpec, x: Tensor) -> tuple[Tensor, Tensor]:
    """A map has a target for each place, and so teaches more than the classifier's input."""
    if spec.feature_map is None:
        with classifier_inputs(network, spec) as seen:
            logits = network(x)
        return seen[-1], logits
    maps: list[Tensor] = []
    layer = network.get_submodule(spec.feature_map)
    with layer.register_forward_hook(lambda _, __, output: maps.append(output)):
        logits = network(x)
    return maps[0], logits


@contextmanager
def _fast_gradients(network: nn.Module) -> Iterator[None]:
    """Convolutions compute the same in either mode, but only in training are they made fast."""
    on_cpu = next(network.parameters()).device.type == "cpu"
    for layer in network.modules():
        if type(layer) is nn.Conv2d:
            layer.train()
    try:
        with (
            fast_depthwise(network, torch.float32) if on_cpu else nullcontext(),
            lean_activations(network),
        ):
            yield
    finally:
        network.eval()
