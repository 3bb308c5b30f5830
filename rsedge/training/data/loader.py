"""Batches of augmented images, from worker processes that last for the whole run."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader, Dataset, DistributedSampler, get_worker_info

from rsedge.training.data.sampler import Examples
from rsedge_runtime.imagery.preprocessing import Pixels

PREFETCHED_BATCHES = 2  # by each worker


class _Draw(NamedTuple):
    """All that differs between epochs. A worker knows only what there was when it was forked."""

    epoch: int
    image: int
    target: Any
    seed: int


class Augmented(Dataset[tuple[Tensor, Tensor, int]]):
    """Gives an image, its target and its number."""

    def __init__(self, pixels: Sequence[Pixels], augmentation: Callable[[int], nn.Module]) -> None:
        self._pixels = pixels
        self._augmentation = augmentation
        self._transforms: dict[int, nn.Module] = {}

    def __getitem__(self, draw: _Draw) -> tuple[Tensor, Tensor, int]:
        if draw.epoch not in self._transforms:
            self._transforms = {draw.epoch: self._augmentation(draw.epoch)}
        if get_worker_info() is not None:  # whose own generator would depend on earlier epochs
            torch.default_generator.manual_seed(draw.seed)
        image = torch.from_numpy(np.array(self._pixels[draw.image])).permute(2, 0, 1)
        augmented = self._transforms[draw.epoch](image).permute(1, 2, 0)
        return augmented, torch.tensor(draw.target), draw.image


class _Draws:
    """Those of the current epoch, as a loader's sampler."""

    def __init__(self) -> None:
        self.current: list[_Draw] = []

    def __iter__(self) -> Iterator[_Draw]:
        return iter(self.current)

    def __len__(self) -> int:
        return len(self.current)


class EpochLoader:
    """Its workers end with it. They are forked, so that they share the decoded images."""

    def __init__(
        self,
        pixels: Sequence[Pixels],
        augmentation: Callable[[int], nn.Module],
        *,
        batch_size: int,
        workers: int,
        pin_memory: bool,
        rank: int = 0,
        world_size: int = 1,
    ) -> None:
        self._rank = rank
        self._world_size = world_size
        self._draws = _Draws()
        self._loader = DataLoader(
            Augmented(pixels, augmentation),
            batch_size,
            sampler=self._draws,
            drop_last=True,  # batch norm fails on a last batch of one
            num_workers=workers,
            multiprocessing_context="fork" if workers else None,
            prefetch_factor=PREFETCHED_BATCHES if workers else None,
            persistent_workers=workers > 0,
            # Or starting them would draw from the global one, in whichever epoch a run resumes.
            generator=torch.Generator() if workers else None,
            pin_memory=pin_memory,
        )

    def epoch(self, examples: Examples, seed: int, epoch: int) -> DataLoader[Any]:
        """This process's batches. Seeded by epoch, a resumed run draws what an unbroken one would.

        The `examples` must have the pixels that the loader was made with.
        """
        rank = self._rank
        world_size = self._world_size
        sequence = np.random.SeedSequence([seed, epoch])
        order, *seeds = sequence.generate_state(1 + world_size).tolist()
        torch.manual_seed(seeds[rank])
        shown: Any = examples.epoch
        places = DistributedSampler[int](shown, world_size, rank, seed=order, drop_last=True)
        images = [int(shown[place]) for place in places]
        self._draws.current = [
            _Draw(epoch=epoch, image=image, target=examples.targets[image], seed=seeds[rank] + n)
            for n, image in enumerate(images)
        ]
        return self._loader
