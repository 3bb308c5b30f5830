"""What a model expects of its input."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable
from dataclasses import dataclass, replace
from importlib import import_module
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from .. import arguments
from ..errors import ImageError, join_names
from ..options import ValueOptions
from .bands import Bands
from .spec import ImagerySpec

if TYPE_CHECKING:  # so that a manifest can be read without Pillow
    from .sources import ImageSource

Pixels: TypeAlias = NDArray[Any]  # of `Preprocessing.dtype`

ALIASED = "bilinear-aliased"  # the default of OpenCV and TensorFlow, which doesn't antialias
FILTERS = ("bilinear", "bicubic", "nearest", "lanczos", "box", "hamming", ALIASED)
CROP_MODES = ("center", "squash", "border")
CROP_ROUNDINGS = ("even", "down")

_CROP_RATIOS = 0.25, 2
_CLOUD = re.compile(r"cloud|cirrus|cumulus|stratus|overcast|nuage|nube|nuve|wolke|облак|云|雲")


@dataclass(frozen=True)
class Preprocessing:
    """What a model expects of its input. It is stored with the model and travels with it.

    An image is resized, cropped if `crop` says so, and put into the model's channel order. The
    graph applies `mean` and `std` itself.

    Attributes:
        height: Of the network's input, in pixels.
        width: Of the network's input, in pixels.
        mean: For each band, in the model's order: from 0 to 1 for uint8, and otherwise in the
            data's own units.
        std: Each band's standard deviation, on the same scale.
        resize: The filter: Pillow's "bilinear", "bicubic", "nearest", "lanczos", "box" or
            "hamming", or "bilinear-aliased", which is the default of OpenCV and TensorFlow.
        bands: Which bands it takes, or None for an 8-bit picture.
        crop: The share of the resized image's side that the centre crop keeps, such as 0.875 for
            224 of 256. None stretches the whole image to the input's size.
        crop_mode: What is resized to the size divided by `crop`: "center" the shorter side,
            "squash" both sides, and "border" the longer one, with borders of the mean colour.
        crop_rounding: Of a crop that would start between two pixels: "even" as in torchvision and
            timm, or "down" as in transformers.
        bgr: The model takes blue, green and red, in that order. Its images are still given as RGB.
        grey: The model takes one channel, and colour pictures are converted to it.
        draft: A large JPEG may be decoded at a half, quarter or eighth of its size, and a resize
            may be a level off Pillow's. Both are faster.
        nodata: A value that stands for no data in its images, beside any that a file declares.
        scaled: It takes physical values, with each file's scale and offset applied.
        data_range: The low and high end of nearly all the values in its training images, unless
            those were colour pictures. An image far outside it is refused.
        across_first: The width is always resized before the height, as PyTorch does with tensors.
            Pillow 13 takes whichever order is faster, and rounds in between.
        tile: The side of the chips that it was trained on, in pixels. It is a map's default tile.
        imagery: What its training data's bands, units and ground size were, where that is known.
        keep_clouds: It is given what a product's mask calls cloud, as it knows clouds.

    Raises:
        ValueError: A value is out of range, or `mean` and `std` don't fit the bands.

    Example:
        >>> Preprocessing(96, 96).prepare("scenes/forest/forest_001.jpg").shape
        (96, 96, 3)
    """

    height: int = 224
    width: int = 224
    mean: tuple[float, ...] = (0.485, 0.456, 0.406)
    std: tuple[float, ...] = (0.229, 0.224, 0.225)
    resize: str = "bilinear"
    bands: Bands | None = None
    crop: float | None = None
    crop_mode: str = "center"
    crop_rounding: str = "even"
    bgr: bool = False
    grey: bool = False
    draft: bool = True
    nodata: float | None = None
    scaled: bool = False
    data_range: tuple[float, ...] | None = None
    across_first: bool = False
    tile: int | None = None
    imagery: ImagerySpec | None = None
    keep_clouds: bool | None = None

    def __post_init__(self) -> None:
        with arguments.as_value_error():
            arguments.set_fields(
                self,
                height=arguments.integer("height", self.height),
                width=arguments.integer("width", self.width),
                mean=arguments.several("mean", self.mean, arguments.number),
                std=arguments.several("std", self.std, arguments.positive),
                bands=arguments.optional(arguments.instance, "bands", self.bands, Bands),
                crop=arguments.optional(crop_ratio, "crop", self.crop),
                nodata=nodata_value(self.nodata),
                data_range=arguments.optional(
                    arguments.several, "data_range", self.data_range, arguments.number
                ),
                bgr=bool(self.bgr),
                grey=bool(self.grey),
                draft=bool(self.draft),
                scaled=bool(self.scaled),
                across_first=bool(self.across_first),
                tile=arguments.optional(arguments.integer, "tile", self.tile),
                imagery=arguments.optional(
                    arguments.instance, "imagery", self.imagery, ImagerySpec
                ),
            )
        if self.data_range is not None and len(self.data_range) != 2:
            raise ValueError("data_range needs a low and a high end")
        if [self.bgr, self.grey, self.bands is not None].count(True) > 1:
            raise ValueError("bgr and grey are for 8-bit pictures, and exclude each other")
        count = 1 if self.grey else 3
        if self.bands:
            count = len(self.bands.numbers)
        if len(self.mean) != count or len(self.std) != count:
            raise ValueError(f"mean and std need one value for each of the {count} bands")
        if self.imagery and self.imagery.bands and len(self.imagery.bands) != count:
            raise ValueError(f"imagery needs to describe each of the {count} bands")
        for name, known in (
            ("resize", FILTERS),
            ("crop_mode", CROP_MODES),
            ("crop_rounding", CROP_ROUNDINGS),
        ):
            if (value := getattr(self, name)) not in known:
                raise ValueError(f"{name} is {value!r}, not one of {join_names(known)}")

    @property
    def requires(self) -> tuple[str, ...]:
        """What a stored record that holds it must require of its reader."""
        return ("imagery",) if self.imagery and self.imagery.changes_answers else ()

    @property
    def shape(self) -> tuple[int, int, int]:
        """Height, width and bands of one prepared image."""
        return self.height, self.width, len(self.mean)

    @property
    def dtype(self) -> np.dtype[Any]:
        """Of prepared pixels. TensorRT has no uint16, and float32 holds all its values exactly."""
        return np.dtype("uint8" if self.bands is None or self.bands.dtype == "uint8" else "float32")

    @property
    def unit(self) -> int:
        """The pixel value that is 1 on the scale of `mean` and `std`."""
        return 255 if self.dtype == np.uint8 else 1

    @property
    def normalisation(self) -> tuple[NDArray[np.float32], NDArray[np.float32]]:
        """The gain and offset per band that turn a prepared pixel into the network's input."""
        mean = np.array(self.mean)
        std = np.array(self.std)
        return (1 / (self.unit * std)).astype(np.float32), (-mean / std).astype(np.float32)

    @property
    def extremes(self) -> Pixels:
        """A white and a black tile. Deep data has neither, so they lie 8 `std` from the mean."""
        mean = np.array(self.mean)
        reach = 8 * np.array(self.std)
        colours = (255, 0) if self.dtype == np.uint8 else (mean + reach, mean - reach)
        return np.stack([np.full(self.shape, colour, self.dtype) for colour in colours])

    def prepare(self, source: ImageSource) -> Pixels:
        """Decode, resize and crop one image.

        Args:
            source: The image, in any of its forms.

        Returns:
            Pixels of `shape` and `dtype`, which share no memory with the source.

        Raises:
            ImageError: It can't be read, or is not the kind of imagery that the model takes.
        """
        # By name: what reads images imports this record, which imports none of that.
        preprocessor = import_module(".preprocessor", __package__).Preprocessor(self)
        result: Pixels | ImageError = preprocessor.prepare_or_error(source)
        del source  # the error's traceback holds this frame
        if isinstance(result, ImageError):
            raise result
        return result

    def is_fed_like(self, other: Preprocessing) -> bool:
        # Whether it can take the other's bands as they are, as far as anything says.
        if self.bands != other.bands or self.scaled != other.scaled:
            return False
        ours, theirs = ((x.imagery and x.imagery.bands) or () for x in (self, other))
        return not any(
            one.differs_from(another) for one, another in zip(ours, theirs, strict=False)
        )

    def describe(self) -> str:
        colours = "BGR" if self.bgr else "RGB"
        kind = self.bands or ("grey" if self.grey else colours)
        crop = f"centre crop of {self.crop:.4g}" if self.crop else "no crop"
        mode = f" ({self.crop_mode})" if self.crop and self.crop_mode != "center" else ""
        return f"{self.height} x {self.width} {kind}, {self.resize} resize, {crop}{mode}"


def nodata_value(value: object) -> float | None:
    """NaN and infinity never count as data, so they need no word."""
    if value is None or (isinstance(value, (float, np.floating)) and not math.isfinite(value)):
        return None
    return float(arguments.number("nodata", value))


def crop_ratio(name: str, value: object) -> float:
    least, most = _CROP_RATIOS
    kind = f"the share of the side that is kept, from {least} to {most}, such as 0.875"
    return float(arguments.number(name, value, lambda x: least <= x <= most, kind))


def names_clouds(classes: Iterable[str]) -> bool:
    """Whether a model with these classes was trained to find clouds."""
    return any(_CLOUD.search(name.casefold().replace("cloud forest", "")) for name in classes)


def with_values(model: Preprocessing, options: ValueOptions) -> Preprocessing:
    """With the options that a model keeps in place of its own, where they are given."""
    kept = {name: x for name, x in options.keywords().items() if name in ValueOptions.KEPT}
    given = {name: value for name, value in kept.items() if value is not None}
    if options.nodata is not None and not math.isfinite(options.nodata):
        given["imagery"] = replace(model.imagery or ImagerySpec(), blank_is_data=True, nodata=None)
    return replace(model, **given) if given else model
