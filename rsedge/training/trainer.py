"""The training loop, and the state that lets it go on after a kill."""

import io
import math
import time
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader, Dataset

from rsedge.models.spec import ModelSpec
from rsedge.scoring import normalise
from rsedge.training.hardware import Hardware
from rsedge.training.recipe import LABEL_SMOOTHING, Recipe
from rsedge_runtime import Preprocessing, RsedgeError
from rsedge_runtime.errors import first_line
from rsedge_runtime.outputs import new_file
from rsedge_runtime.preprocessing import Pixels
from rsedge_runtime.progress import bar, log

_NORM_IMAGES = 1024


@dataclass(frozen=True)
class Epoch:
    """Loss and accuracy are those of the augmented training images."""

    epoch: int
    loss: float
    accuracy: float
    seconds: float


@dataclass(frozen=True)
class _Augmented(Dataset[tuple[Tensor, int]]):
    pixels: Pixels
    targets: Sequence[int]
    transform: nn.Module

    def __len__(self) -> int:
        return len(self.targets)

    def __getitem__(self, index: int) -> tuple[Tensor, int]:
        image = torch.from_numpy(np.array(self.pixels[index])).permute(2, 0, 1)
        return self.transform(image).permute(1, 2, 0), self.targets[index]


class Trainer:
    def __init__(
        self,
        network: nn.Module,
        spec: ModelSpec,
        preprocessing: Preprocessing,
        recipe: Recipe,
        hardware: Hardware,
    ) -> None:
        self.network = network.to(hardware.device, memory_format=torch.channels_last)  # type: ignore[call-overload]
        self.preprocessing, self.recipe, self.hardware = preprocessing, recipe, hardware
        self.optimizer = recipe.optimizer(network, spec)
        self.scaler = torch.GradScaler(
            hardware.device.type, enabled=hardware.dtype == torch.float16
        )
        self.history: list[Epoch] = []

    def fit(self, pixels: Pixels, targets: Sequence[int], seed: int, state: Path) -> None:
        """Run the epochs that remain, saving to `state` after each."""
        recipe, first = self.recipe, len(self.history)
        steps = len(targets) // recipe.batch_size
        # The bar counts pixels, so that the time left allows for the larger images at the end.
        work = [steps * recipe.size_at(epoch) ** 2 for epoch in range(recipe.epochs)]
        with bar("Training", sum(work), unit=None, done=sum(work[:first])) as progress:
            for epoch in range(first, recipe.epochs):
                # Seeded by epoch, a resumed run draws what an unbroken one would have.
                torch.manual_seed(int(np.random.SeedSequence([seed, epoch]).generate_state(1)[0]))
                data = _Augmented(pixels, targets, recipe.augmentation(epoch))
                result = self._run_epoch(epoch, data, progress.update)
                self.history.append(result)
                self._save(state)
                progress.clear()
                log.info(
                    "Epoch %d/%d: loss %.3f, training accuracy %.1f%%",
                    *(result.epoch, recipe.epochs, result.loss, 100 * result.accuracy),
                )
        self._refresh_batch_norm(pixels, seed)

    def restore(self, state: Path) -> None:
        try:
            saved = torch.load(state, map_location="cpu", weights_only=True)
            self.network.load_state_dict(saved["network"])
            self.optimizer.load_state_dict(saved["optimizer"])
            if saved["scaler"]:
                self.scaler.load_state_dict(saved["scaler"])
            self.history = [Epoch(**epoch) for epoch in saved["history"]]
        except Exception as error:  # a damaged file fails in any of zip, pickle and torch
            raise RsedgeError(
                f"{state} is damaged ({first_line(error)}). "
                "Start again with --overwrite in place of --resume."
            ) from error

    def _save(self, state: Path) -> None:
        saved = {
            "network": self.network.state_dict(),
            "optimizer": self.optimizer.state_dict(),
            "scaler": self.scaler.state_dict(),
            "history": [asdict(epoch) for epoch in self.history],
        }
        torch.save(saved, buffer := io.BytesIO())  # torch's own writer garbles a full disk's error
        with new_file(state, overwrite=True) as staging:
            staging.write_bytes(buffer.getbuffer())

    def _run_epoch(self, epoch: int, data: _Augmented, advance: Callable[[int], object]) -> Epoch:
        start, device, workers = (
            time.monotonic(),
            self.hardware.device,
            self.hardware.loader_workers,
        )
        loader = DataLoader(
            data,
            self.recipe.batch_size,
            shuffle=True,
            drop_last=True,  # batch norm fails on a last batch of one
            num_workers=workers,
            multiprocessing_context="fork" if workers else None,
            pin_memory=device.type == "cuda",
        )
        self.network.train()
        totals = torch.zeros(2, device=device)
        for step, (images, targets) in enumerate(loader):
            progress = (epoch + (step + 0.5) / len(loader)) / self.recipe.epochs
            for group in self.optimizer.param_groups:
                group["lr"] = group["peak_lr"] * self.recipe.rate_factor(progress)
            images, targets = (t.to(device, non_blocking=True) for t in (images, targets))
            totals += self._step(images, targets)
            advance(self.recipe.size_at(epoch) ** 2)
        loss, accuracy = (totals / len(loader)).tolist()
        if not math.isfinite(loss):
            raise RsedgeError(
                f"Training diverged in epoch {epoch + 1}: the loss is {loss}. "
                "Check the starting weights, or try a larger --batch-size."
            )
        return Epoch(epoch + 1, loss, accuracy, time.monotonic() - start)

    def _step(self, images: Tensor, targets: Tensor) -> Tensor:
        """Learn from one batch, and return its loss and accuracy."""
        device, dtype = self.hardware.device, self.hardware.dtype
        with torch.autocast(device.type, dtype, enabled=dtype != torch.float32):
            logits = self.network(normalise(images, self.preprocessing))
        loss = nn.functional.cross_entropy(logits.float(), targets, label_smoothing=LABEL_SMOOTHING)
        self.optimizer.zero_grad()
        torch.autograd.backward(self.scaler.scale(loss))
        self.scaler.step(self.optimizer)
        self.scaler.update()
        return torch.stack((loss.detach(), (logits.argmax(1) == targets).float().mean()))

    def _refresh_batch_norm(self, pixels: Pixels, seed: int) -> None:
        """Measure the statistics on what inference sees: whole images, the final weights, FP32."""
        order = np.random.default_rng(seed).permutation(len(pixels))[:_NORM_IMAGES]
        batches = (
            normalise(torch.from_numpy(pixels[part]).to(self.hardware.device), self.preprocessing)
            for part in np.array_split(order, math.ceil(len(order) / 32))
        )
        torch.optim.swa_utils.update_bn(batches, self.network)
