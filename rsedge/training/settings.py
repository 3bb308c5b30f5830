"""The choices that define a run."""

import re
from dataclasses import dataclass
from typing import Any

from rsedge_runtime import RsedgeError

RANDOM_WEIGHTS = "none"
DEFAULT_MODEL = "bimobilenet_k1_100"
DEFAULT_TRAIN_RATIO = 0.8
RECIPES = ("fast", "paper")
ALL_BANDS = "all"

_LEAST = {"seed": 0, "epochs": 1, "batch_size": 2, "image_size": 32, "repeats": 1}
_NUMBERS = r"[1-9][0-9]{0,3}(,[1-9][0-9]{0,3})*"


@dataclass(frozen=True)
class Settings:
    """None leaves the choice to the model, the data or the recipe."""

    model: str = DEFAULT_MODEL
    weights: str | None = None  # a file, or RANDOM_WEIGHTS; None is the hub
    train_ratio: float | None = None
    seed: int = 0
    epochs: int | None = None
    batch_size: int | None = None
    image_size: int | None = None
    recipe: str = RECIPES[0]
    repeats: int = 1
    options: dict[str, Any] | None = None  # the model's
    bands: str | None = None  # ALL_BANDS, or numbers as in "4,3,2"
    teacher: str | None = None

    def __post_init__(self) -> None:
        if self.train_ratio is not None and not 0 < self.train_ratio < 1:
            raise RsedgeError(f"--train-ratio is {self.train_ratio}. Give a share between 0 and 1.")
        if self.bands not in (None, ALL_BANDS) and not re.fullmatch(_NUMBERS, self.bands or ""):
            raise RsedgeError(
                f"--bands is {self.bands!r}. Give 'all', or numbers from 1 on, as in 4,3,2."
            )
        for name, least in _LEAST.items():
            if (value := getattr(self, name)) is not None and not least <= value < 2**32:
                raise RsedgeError(f"{flag(name)} is {value}. Give {least} or more, below 2^32.")
        if self.recipe not in RECIPES:
            raise RsedgeError(f"There is no recipe {self.recipe!r}. Use {' or '.join(RECIPES)}.")


def flag(setting: str) -> str:
    return "--option" if setting == "options" else f"--{setting.replace('_', '-')}"
