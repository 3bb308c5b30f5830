"""The training loop, and the state that lets it go on after a kill."""

import io
import math
import time
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader

from rsedge.evaluation import classifier_inputs, normalise
from rsedge.models.spec import ModelSpec
from rsedge.training.data.loader import EpochLoader
from rsedge.training.data.sampler import Sampler
from rsedge.training.distillation.features import FeatureDistillation
from rsedge.training.distillation.teacher import Teacher
from rsedge.training.loop.deep_supervision import AuxiliaryClassifiers
from rsedge.training.loop.distributed import ProcessGroup
from rsedge.training.loop.forecast import Forecast
from rsedge.training.loop.hardware import Hardware, explaining_memory
from rsedge.training.loop.layers.activations import lean_activations
from rsedge.training.loop.layers.depthwise import fast_depthwise
from rsedge.training.loop.layers.freezing import frozen
from rsedge.training.loop.layers.stochastic_depth import stochastic_depth
from rsedge.training.losses import LOSSES
from rsedge.training.metrics import Epoch
from rsedge.training.planning import TrainingPlan
from rsedge_runtime import RsedgeError
from rsedge_runtime.errors import first_line
from rsedge_runtime.imagery.preprocessing import Pixels
from rsedge_runtime.progress import bar, log
from rsedge_runtime.storage.outputs.files import new_file
from rsedge_runtime.tasks import TASKS

_NORM_IMAGES = 1024
_VALIDATIONS = 10  # in a run
_PROJECTION_RATE = 2e-3
_AUXILIARY_RATE = 5e-3


def _exit_logits(network: nn.Module, x: Tensor) -> list[Tensor]:
    """Those of each early exit, and the final ones last."""
    forward_exits = getattr(network, "forward_exits", None)
    return list(forward_exits(x)) if forward_exits else [network(x)]


class _Learner(nn.Module):
    """The network, and the layers that only its training has."""

    def __init__(
        self, network: nn.Module, spec: ModelSpec, distillation: FeatureDistillation | None
    ) -> None:
        super().__init__()
        self.network = network
        self.spec = spec
        self.distillation = distillation
        self.auxiliary: AuxiliaryClassifiers | None = None

    def forward(
        self, x: Tensor, indices: Tensor | None = None
    ) -> tuple[list[Tensor], list[Tensor], Tensor]:
        """The auxiliary classifiers' logits, the exits', and the loss of feature distillation."""
        if self.auxiliary is None or indices is None:
            return [], *self._exits(x, indices)
        with self.auxiliary.watching() as maps:
            exits, feature_loss = self._exits(x, indices)
        return self.auxiliary(maps), exits, feature_loss

    def _exits(self, x: Tensor, indices: Tensor | None) -> tuple[list[Tensor], Tensor]:
        if self.distillation is None or indices is None:
            return _exit_logits(self.network, x), x.new_zeros(())
        with classifier_inputs(self.network, self.spec) as seen:
            exits = _exit_logits(self.network, x)
        return exits, self.distillation(seen[-1], indices)


class Trainer:
    def __init__(
        self,
        network: nn.Module,
        plan: TrainingPlan,
        sampler: Sampler,
        hardware: Hardware,
        group: ProcessGroup,
        teacher: Teacher | None = None,
        distillation: FeatureDistillation | None = None,
    ) -> None:
        self.task = TASKS[plan.description.task]
        self._classes = len(plan.description.classes)
        self.sampler = sampler
        self.recipe = recipe = plan.recipe
        self.network = network.to(hardware.device, memory_format=torch.channels_last)  # type: ignore[call-overload]
        self.hardware = hardware
        self.group = group
        self.teacher = teacher
        self.loss = LOSSES[plan.description.task]
        if teacher is not None:
            teacher.to(hardware.device)
        self._frozen = [network.get_submodule(x).requires_grad_(False) for x in recipe.frozen]
        self.optimizer = recipe.optimizer(network, plan.spec)
        self._peak_rates = [each["lr"] for each in self.optimizer.param_groups]
        self._learner = _Learner(network, plan.spec, distillation)
        if distillation is not None:
            self._optimise(distillation, _PROJECTION_RATE)
        present = dict(network.named_modules())  # an option may cut its trunk short
        if supervised := [name for name in recipe.supervised if name in present]:
            auxiliary = AuxiliaryClassifiers(network, supervised, plan.description)
            self._learner.auxiliary = auxiliary
            self._optimise(auxiliary, _AUXILIARY_RATE)
        self.scaler = torch.GradScaler(
            hardware.device.type, enabled=hardware.dtype == torch.float16
        )
        self.history: list[Epoch] = []
        self._batch_size = group.share_of(recipe.batch_size)

    def _optimise(self, layers: nn.Module, rate: float) -> None:
        parameters = list(layers.to(self.hardware.device).parameters())
        self.optimizer.add_param_group({"params": parameters, "lr": rate})
        self._peak_rates.append(rate)

    def fit(self, seed: int, state: Path, validate: Callable[[], float] | None) -> None:
        """Run the epochs that remain, saving to `state` after each. `validate` decides nothing."""
        self._model = self.group.data_parallel(self._learner)
        with frozen(self._frozen), explaining_memory(self.hardware, self.recipe.batch_size):
            self._run_epochs(seed, state, validate)
            if self.recipe.refreshes_batch_norm:
                self.group.on_rank_zero(lambda: self._refresh_batch_norm(seed))

    def _run_epochs(self, seed: int, state: Path, validate: Callable[[], float] | None) -> None:
        recipe = self.recipe
        first = len(self.history)
        steps = self.sampler.epoch_size // self.group.world_size // self._batch_size
        # The bar counts pixels, so that the time left allows for the larger images at the end.
        work = [steps * recipe.size_at(epoch) ** 2 for epoch in range(recipe.epochs)]
        interval = math.ceil(recipe.epochs / _VALIDATIONS)
        pixels = self.sampler.labelled.pixels
        loader = self._loader(pixels)
        on_cpu = self.hardware.device.type == "cpu"
        with (
            fast_depthwise(self.network, self.hardware.dtype) if on_cpu else nullcontext(),
            lean_activations(self.network),
            stochastic_depth(self.network, recipe.stochastic_depth),
            bar("Training", sum(work), unit=None, done=sum(work[:first])) as progress,
        ):
            watchers = progress.update, Forecast(sum(work[first:]), steps).step
            for epoch in range(first, recipe.epochs):
                examples = self.sampler.examples(epoch)
                if examples.pixels is not pixels:  # which its workers wouldn't know
                    pixels = examples.pixels
                    loader = self._loader(pixels)
                batches = loader.epoch(examples, seed, epoch)
                result = self._run_epoch(epoch, batches, watchers)
                if validate and (recipe.epochs - result.epoch) % interval == 0:
                    result = replace(result, validation=self.group.on_rank_zero(validate))
                self.history.append(result)
                self.group.on_rank_zero(lambda: self._save(state))
                progress.clear()
                self._log(result)

    def _log(self, result: Epoch) -> None:
        validation = ""
        if result.validation is not None:
            validation = f", validation {self.task.metric} {result.validation:.1%}"
        log.info(
            "Epoch %d/%d: loss %.3f, training accuracy %.1f%%%s",
            result.epoch,
            self.recipe.epochs,
            result.loss,
            100 * result.accuracy,
            validation,
        )

    def restore(self, state: Path) -> None:
        content = self.group.on_rank_zero(state.read_bytes)
        try:
            saved = torch.load(io.BytesIO(content), map_location="cpu", weights_only=True)
            self.network.load_state_dict(saved["network"])
            self.optimizer.load_state_dict(saved["optimizer"])
            if saved["scaler"]:
                self.scaler.load_state_dict(saved["scaler"])
            if self._learner.distillation is not None:
                self._learner.distillation.load_state_dict(saved["hints"])
            if self._learner.auxiliary is not None:
                self._learner.auxiliary.load_state_dict(saved["auxiliary"])
            self.sampler.restore(saved.get("course", {}))
            self.history = [Epoch(**epoch) for epoch in saved["history"]]
        except Exception as error:  # a damaged file fails in any of zip, pickle and torch
            raise RsedgeError(
                f"{state} is damaged ({first_line(error)}). "
                "Start again with `overwrite=True` in place of `resume=True`."
            ) from error

    def _save(self, state: Path) -> None:
        distillation = self._learner.distillation
        auxiliary = self._learner.auxiliary
        saved = {
            "network": self.network.state_dict(),
            "optimizer": self.optimizer.state_dict(),
            "scaler": self.scaler.state_dict(),
            "history": [asdict(epoch) for epoch in self.history],
            "hints": None if distillation is None else distillation.state_dict(),
            "auxiliary": None if auxiliary is None else auxiliary.state_dict(),
            "course": self.sampler.state(),
        }
        buffer = io.BytesIO()  # torch's own writer garbles a full disk's error
        torch.save(saved, buffer)
        with new_file(state, overwrite=True) as staging:
            staging.write_bytes(buffer.getbuffer())

    def _loader(self, pixels: Sequence[Pixels]) -> EpochLoader:
        return EpochLoader(
            pixels,
            self.recipe.augmentation,
            batch_size=self._batch_size,
            workers=self.hardware.workers_for(self._batch_size, pixels[0].nbytes),
            pin_memory=self.hardware.device.type == "cuda",
            rank=self.group.rank,
            world_size=self.group.world_size,
        )

    def _run_epoch(
        self,
        epoch: int,
        loader: DataLoader[Any],
        watchers: Sequence[Callable[[int], object]],
    ) -> Epoch:
        start = time.monotonic()
        device = self.hardware.device
        self.network.train()
        totals = torch.zeros(2, device=device)
        for step, batch in enumerate(loader):
            progress = self.recipe.progress(epoch + (step + 0.5) / len(loader))
            for each, peak in zip(self.optimizer.param_groups, self._peak_rates, strict=True):
                each["lr"] = peak * self.recipe.learning_rate_factor(progress)
            totals += self._step(*(each.to(device, non_blocking=True) for each in batch))
            for advance in watchers:
                advance(self.recipe.size_at(epoch) ** 2)
        loss, accuracy = self.group.all_reduce_mean(totals / len(loader)).tolist()
        if not math.isfinite(loss):
            raise RsedgeError(
                f"Training diverged in epoch {epoch + 1}: the loss is {loss}. "
                "Check the starting weights, or try a larger `batch_size`."
            )
        return Epoch(
            epoch=epoch + 1, loss=loss, accuracy=accuracy, seconds=time.monotonic() - start
        )

    def _step(self, images: Tensor, targets: Tensor, indices: Tensor) -> Tensor:
        """Learn from one batch, and return its loss and the last exit's accuracy."""
        device = self.hardware.device
        dtype = self.hardware.dtype
        teacher_logits = None
        if self.recipe.learns_answers:
            teacher_logits = targets
            targets = self.loss.answers(teacher_logits)
        images, labels = self._mixed(images, targets)
        with torch.autocast(device.type, dtype, enabled=dtype != torch.float32):
            auxiliary, exits, feature_loss = self._model(self._input(images), indices)
            if self.teacher is not None:
                teacher_logits = self.teacher.logits(images)
        loss_of = partial(self._loss, labels=labels, teacher_logits=teacher_logits)
        loss = feature_loss + sum(map(loss_of, exits))
        loss = loss + self.recipe.auxiliary_weight * sum(map(loss_of, auxiliary))
        if joining := self.recipe.self_distillation:
            ensemble = torch.stack([*auxiliary[-joining:], exits[-1]]).float().mean(0)
            loss = loss + self.loss.against_teacher(exits[-1].float(), ensemble.detach())
        self.optimizer.zero_grad()
        torch.autograd.backward(self.scaler.scale(loss))
        self.scaler.step(self.optimizer)
        self.scaler.update()
        return torch.stack((loss.detach(), self.loss.hits(exits[-1], targets).float().mean()))

    def _mixed(self, images: Tensor, targets: Tensor) -> tuple[Tensor, Tensor]:
        """Mixup (Zhang et al., ICLR 2018), if the recipe has it."""
        if (weights := self.recipe.mixup_weights(len(images))) is None:
            return images, targets
        weights = weights.to(images.device, non_blocking=True)
        images = images.float()
        labels = self.loss.probabilities(targets, self._classes)
        return (
            images.lerp(images.roll(1, 0), weights.view(-1, 1, 1, 1)),
            labels.lerp(labels.roll(1, 0), weights.view(-1, 1)),
        )

    def _input(self, images: Tensor) -> Tensor:
        return normalise(self.recipe.for_network(images), self.recipe.preprocessing)

    def _loss(self, logits: Tensor, labels: Tensor, teacher_logits: Tensor | None) -> Tensor:
        logits = logits.float()
        loss = self.loss.against_labels(logits, labels, self.recipe.label_smoothing)
        if teacher_logits is None:
            return loss
        share = self.recipe.teacher_share
        return (1 - share) * loss + share * self.loss.against_teacher(logits, teacher_logits)

    def _refresh_batch_norm(self, seed: int) -> None:
        """Measure the statistics on what inference sees: whole images, the final weights, FP32."""
        pixels = self.sampler.labelled.pixels
        indices = self.sampler.in_distribution()
        order = indices[np.random.default_rng(seed).permutation(len(indices))[:_NORM_IMAGES]]
        batches = (
            self._input(
                torch.from_numpy(np.stack([pixels[i] for i in part])).to(self.hardware.device)
            )
            for part in np.array_split(order, math.ceil(len(order) / 32))
        )
        torch.optim.swa_utils.update_bn(batches, self._learner)
