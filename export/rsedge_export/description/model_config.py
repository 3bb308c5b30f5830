"""What a file, a library or the user says of a model."""

import math
from dataclasses import dataclass, fields, replace
from typing import Any, Literal

from rsedge_export.options import ExportOptions, crop_share, image_sides
from rsedge_runtime import Bands, ImagerySpec, Preprocessing, arguments
from rsedge_runtime.errors import join_names
from rsedge_runtime.imagery.bands import DTYPES
from rsedge_runtime.imagery.preprocessing import CROP_MODES, FILTERS
from rsedge_runtime.tasks import TASKS

_CHOICES = {"pixel_type": DTYPES, "interpolation": FILTERS, "crop_mode": CROP_MODES, "task": TASKS}


@dataclass(frozen=True)
class ModelConfig:
    """None is what is not said. The names are those of `Preprocessing` and of `export`."""

    size: tuple[int, int] | None = None  # height and width
    channels: int | None = None
    mean: tuple[float, ...] | None = None
    std: tuple[float, ...] | None = None
    scale: float | None = None  # only the user gives one; all others have white at 1
    pixel_type: str | None = None
    bands: Bands | None = None
    crop: float | Literal[False] | None = None
    crop_mode: str | None = None
    crop_rounding: str | None = None
    interpolation: str | None = None
    bgr: bool | None = None
    draft: bool | None = None
    across_first: bool | None = None
    nodata: float | None = None
    scaled: bool | None = None
    data_range: tuple[float, ...] | None = None
    tile: int | None = None
    imagery: ImagerySpec | None = None
    keep_clouds: bool | None = None
    classes: tuple[str, ...] | None = None
    task: str | None = None
    natural_order: bool | None = None  # whether its training put the class 2 before the class 10

    def over(self, other: "ModelConfig") -> "ModelConfig":
        """These, and the other's where these say nothing."""
        stated = {x.name: getattr(self, x.name) for x in fields(self)}
        return replace(other, **{name: x for name, x in stated.items() if x is not None})

    def without(self, other: "ModelConfig") -> "ModelConfig":
        """Those of these on which the other says nothing."""
        taken: dict[str, Any] = {name: None for name, x in vars(other).items() if x is not None}
        return replace(self, **taken)

    @classmethod
    def of(cls, preprocessing: Preprocessing) -> "ModelConfig":
        return cls(
            size=(preprocessing.height, preprocessing.width),
            channels=len(preprocessing.mean),
            mean=preprocessing.mean,
            std=preprocessing.std,
            bands=preprocessing.bands,
            crop=preprocessing.crop or False,
            crop_mode=preprocessing.crop_mode,
            crop_rounding=preprocessing.crop_rounding,
            interpolation=preprocessing.resize,
            bgr=preprocessing.bgr,
            draft=preprocessing.draft,
            across_first=preprocessing.across_first,
            nodata=preprocessing.nodata,
            scaled=preprocessing.scaled,
            data_range=preprocessing.data_range,
            tile=preprocessing.tile,
            imagery=preprocessing.imagery,
            keep_clouds=preprocessing.keep_clouds,
        )

    @classmethod
    def of_options(cls, options: ExportOptions) -> "ModelConfig":
        """The user's overrides."""
        stated = options.input.keywords()
        del stated["preprocessing"]
        return cls.checked(task=options.model.task, **stated)

    @classmethod
    def checked(
        cls, image_size: object = None, crop: object = None, **others: Any
    ) -> "ModelConfig":
        """From what a file says, under the names of export's arguments."""
        optional = arguments.optional
        several = arguments.several
        size = optional(image_sides, "image_size", image_size)
        for name, known in _CHOICES.items():
            if others.get(name) not in (None, *known):
                raise arguments.wrong(name, others[name], f"Use {join_names(known)}.")
        numbers: dict[str, Any] = {
            "mean": optional(several, "mean", others.get("mean"), arguments.number),
            "std": optional(several, "std", others.get("std"), arguments.positive),
            "scale": optional(arguments.positive, "scale", others.get("scale")),
            "channels": optional(arguments.integer, "channels", others.get("channels")),
        }
        return cls(
            size=size,
            crop=optional(crop_share, "crop", crop),
            **others | numbers,
        )


def crop_of(side: int, share: float) -> float:
    """A library's share, as the ratio that gives the very size which its own rounding does."""
    exact = math.floor(side / share) == math.floor(side / share + 1e-6)
    return share if exact else side / math.floor(side / share)
