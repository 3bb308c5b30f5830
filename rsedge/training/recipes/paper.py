"""The `paper` recipe: each network's own optimiser, schedule and augmentation."""

from dataclasses import dataclass

import torch
from torch import Tensor, nn
from torchvision.transforms import v2

from rsedge.models import REGISTRY
from rsedge.models.spec import ModelSpec, Protocol
from rsedge.training.config import Settings
from rsedge.training.recipes.base import Recipe
from rsedge_runtime import Preprocessing, RsedgeError
from rsedge_runtime.errors import join_names


def protocol_of(spec: ModelSpec) -> Protocol:
    if spec.paper is None:
        raise RsedgeError(
            f'{spec.name} has no paper recipe. Use `recipe="fast"`, or one of '
            f"{join_names(REGISTRY, 20)}."
        )
    return spec.paper


@dataclass(frozen=True, kw_only=True)
class PaperRecipe(Recipe):
    paper: Protocol

    def optimizer(self, network: nn.Module, spec: ModelSpec) -> torch.optim.Optimizer:
        paper = self.paper
        groups: dict[float, list[Tensor]] = {}
        for name, parameter in network.named_parameters():
            rate = (paper.head_rate or paper.rate) if spec.in_head(name) else paper.rate
            groups.setdefault(rate, []).append(parameter)
        return torch.optim.SGD(
            [{"params": parameters, "lr": rate} for rate, parameters in groups.items()],
            momentum=0.9,
            weight_decay=paper.weight_decay,
            nesterov=paper.nesterov,
        )

    def learning_rate_factor(self, progress: float) -> float:
        """The steps keep their places in a run of any length."""
        passed = sum(progress * self.paper.epochs >= step for step in self.paper.steps)
        return self.paper.factor**passed

    @property
    def source_size(self) -> int:
        return round(self.preprocessing.height * self.paper.crop_from)

    def augmentation(self, epoch: int) -> nn.Module:
        grey = [self.preprocessing.unit * mean for mean in self.preprocessing.mean]
        steps = {
            "mirror": [v2.RandomHorizontalFlip()],
            "flips": [v2.RandomHorizontalFlip(), v2.RandomVerticalFlip()],
            "quarter turns": [v2.Lambda(_turn)],
            "rotation": [v2.RandomRotation(180, v2.InterpolationMode.BILINEAR, fill=grey)],
            "colour": [self.colour_jitter()],
        }
        chosen = [step for name in self.paper.augmentation for step in steps[name]]
        transform: nn.Module = v2.Compose([*chosen, v2.RandomCrop(self.size_at(epoch))])
        return transform


def _turn(image: Tensor) -> Tensor:
    return image.rot90(int(torch.randint(4, ())), (1, 2))


def paper_recipe(
    settings: Settings, spec: ModelSpec, preprocessing: Preprocessing, images: int
) -> PaperRecipe:
    paper = protocol_of(spec)
    return PaperRecipe(
        epochs=settings.epochs or paper.epochs,
        batch_size=min(settings.batch_size or paper.batch_size, images),
        preprocessing=preprocessing,
        paper=paper,
    )
