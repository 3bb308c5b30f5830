"""What export would have to guess of a model, and the arguments that state each reading."""

import json
import shlex
from collections.abc import Sequence
from dataclasses import dataclass

from rsedge_export.description.model_config import ModelConfig
from rsedge_runtime import Preprocessing

INSIST = "`diagnose=False`"
NORMALISATIONS = {
    "ImageNet's normalisation": ModelConfig(mean=Preprocessing().mean, std=Preprocessing().std),
    "values from 0 to 1": ModelConfig(mean=(0.0,), std=(1.0,)),
    "values from -1 to 1": ModelConfig(mean=(0.5,), std=(0.5,)),
    "values from 0 to 255": ModelConfig(mean=(0.0,), std=(1.0,), scale=255.0),
}


@dataclass(frozen=True)
class Guess:
    question: str
    readings: dict[str, str]  # each one's arguments, by its description. The first is the guess.
    classes: tuple[str, ...] = ()  # those whose place is in doubt, if it is about their order

    @property
    def arguments(self) -> str:
        return next(iter(self.readings.values()))

    def __str__(self) -> str:
        lines = (f"  {name[0].upper()}{name[1:]}: {x}" for name, x in self.readings.items())
        return "\n".join([self.question, *lines])


def input_arguments(config: ModelConfig) -> str:
    """Those that say as much, in a form that can be pasted."""
    values = {
        "mean": config.mean and _numbers(config.mean),
        "std": config.std and _numbers(config.std),
        "scale": config.scale and f"{config.scale:g}",
        "image_size": config.size and _numbers(tuple(dict.fromkeys(config.size))),
        "crop": config.crop and _share(config.crop),
        "crop_mode": f'"{config.crop_mode}"' if config.crop_mode not in (None, "center") else None,
        "interpolation": config.interpolation and f'"{config.interpolation}"',
        "bgr": config.bgr,
    }
    return " ".join(f"`{name}={value}`" for name, value in values.items() if value is not None)


def class_argument(names: Sequence[str]) -> str:
    if any("," in name for name in names):
        return f"`classes` with a file of {json.dumps(names, ensure_ascii=False)}"
    return f"`classes` {shlex.quote(','.join(names))}"


def _numbers(numbers: Sequence[float]) -> str:
    listed = ", ".join(f"{number:.8g}" for number in numbers)
    return f"({listed})" if numbers[1:] else listed


def _share(share: float) -> str:
    """Rounded down, as a share that is a little too large would take a pixel off the resize."""
    return f"{int(share * 10**6 + 1e-6) / 10**6:g}"
