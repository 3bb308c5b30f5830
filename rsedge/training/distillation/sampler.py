"""What a student is shown: new views in each epoch, with its teacher's logits as their targets."""

from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import NDArray

from rsedge.evaluation import best_device
from rsedge.training.data.sampler import Examples, Sampler
from rsedge.training.distillation.teacher import Teacher
from rsedge.training.distillation.views import as_pixels, mixed, random_views
from rsedge.training.recipes.student import StudentRecipe


@dataclass
class TaughtSampler(Sampler):
    """`labelled` has the pixels of any unlabelled images too, after its own."""

    labelled: Examples
    recipe: StudentRecipe
    seed: int
    teacher: Teacher

    @property
    def epoch_size(self) -> int:
        return self.recipe.views * self.recipe.passes

    def examples(self, epoch: int) -> Examples:
        random = np.random.default_rng([self.seed, epoch])
        device = best_device()
        self.teacher.to(device)
        sources = self.labelled.pixels
        pixels = []
        logits = []
        for numbers in np.array_split(self._drawn(random), self._batches(device)):
            views, others = (
                random_views([sources[i] for i in each], random, device) for each in numbers.T
            )
            views = mixed(views, others, random)
            logits.append(self.teacher.logits(views).cpu().numpy())
            pixels += list(as_pixels(self.recipe.for_network(views), sources[0].dtype))
        shown = np.tile(np.arange(len(pixels)), self.recipe.passes)
        return Examples(pixels=pixels, targets=np.concatenate(logits), epoch=shown)

    def _drawn(self, random: np.random.Generator) -> NDArray[np.intp]:
        """For each view, its image and the one that may be mixed into it."""
        unlabelled = np.arange(len(self.labelled.targets), len(self.labelled.pixels))
        pool = np.concatenate([self.labelled.epoch, unlabelled])
        columns = [np.resize(random.permutation(pool), self.recipe.views) for _ in range(2)]
        return np.stack([columns[0], random.permutation(columns[1])], axis=1)

    def _batches(self, device: torch.device) -> int:
        """Few images' activations fit in a CPU's cache."""
        return max(self.recipe.views // (2 if device.type == "cpu" else 64), 1)
