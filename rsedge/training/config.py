"""The choices that define a run."""

import re
from dataclasses import dataclass
from typing import Any

from rsedge_runtime import RsedgeError, arguments
from rsedge_runtime.imagery.preprocessing import nodata_value
from rsedge_runtime.tasks import MULTI_LABEL, SINGLE_LABEL

RANDOM_WEIGHTS = "none"
NO_IMAGES = "none"
DEFAULT_MODEL = "bimobilenet_k1_100"
DEFAULT_TRAIN_RATIO = 0.8
RECIPES = ("fast", "paper")
ALL_BANDS = "all"
TRAINED_TASKS = (SINGLE_LABEL.name, MULTI_LABEL.name)

_LEAST = {"seed": 0, "epochs": 1, "batch_size": 2, "image_size": 32, "repeats": 1}
_NUMBERS = r"[1-9][0-9]{0,3}(,[1-9][0-9]{0,3})*"


@dataclass(frozen=True)
class Settings:
    """The choices that define a run. They are the arguments of `train`, as the run stores them.

    Attributes:
        model: The network's name.
        weights: The starting weights: a file, "none", or None for ImageNet's from the hub.
        train_ratio: The share of each class that trains; None is 0.8, or the data's own parts.
        seed: Of the split, the starting weights and the augmentation.
        epochs: None leaves it to the recipe.
        batch_size: None leaves it to the recipe.
        image_size: None leaves it to the model.
        recipe: "fast" or "paper".
        repeats: How many seeds were trained.
        options: The model's.
        bands: "all", or numbers as in "4,3,2"; None leaves it to the data.
        teacher: The checkpoint or foundation model that was distilled: a path, or hf:OWNER/NAME.
        nodata: The value that stands for no data, beside any that a file declares.
        scaled: Whether the files' scale and offset were applied.
        val_ratio: The share of the training images that was held out as a validation set; None
            leaves it to their number.
        task: "single-label" or "multi-label"; None leaves it to the data.
        balance: False if rare classes were left as they are.
        unlabelled: The sources of the unlabelled images.
        trained_on: What trained a teacher or starting weights with no run folder, or "none".
    """

    model: str = DEFAULT_MODEL
    weights: str | None = None
    train_ratio: float | None = None
    seed: int = 0
    epochs: int | None = None
    batch_size: int | None = None
    image_size: int | None = None
    recipe: str = RECIPES[0]
    repeats: int = 1
    options: dict[str, Any] | None = None
    bands: str | None = None
    teacher: str | None = None
    nodata: float | None = None
    scaled: bool | None = None
    val_ratio: float | None = None
    task: str | None = None
    balance: bool | None = None
    unlabelled: tuple[str, ...] | None = None
    trained_on: str | None = None

    def __post_init__(self) -> None:
        shares = {
            "train_ratio": (lambda x: 0 < x < 1, "a share between 0 and 1"),
            "val_ratio": (lambda x: 0 <= x < 1, "a share from 0 to below 1"),
        }
        arguments.set_fields(
            self,
            model=arguments.text("model", self.model),
            **{
                name: arguments.optional(arguments.number, name, getattr(self, name), *share)
                for name, share in shares.items()
            },
            nodata=nodata_value(self.nodata),
            scaled=True if self.scaled else None,
            balance=None if self.balance is None or self.balance else False,
            **{
                name: arguments.optional(arguments.integer, name, getattr(self, name), least)
                for name, least in _LEAST.items()
            },
        )
        if self.bands not in (None, ALL_BANDS) and not re.fullmatch(_NUMBERS, self.bands or ""):
            raise arguments.wrong("bands", self.bands, "Give 'all', or numbers from 1 on: 4,3,2.")
        if self.task not in (None, *TRAINED_TASKS):
            raise arguments.wrong("task", self.task, f"Give {' or '.join(TRAINED_TASKS)}.")
        if self.recipe not in RECIPES:
            raise RsedgeError(f"There is no recipe {self.recipe!r}. Use {' or '.join(RECIPES)}.")
