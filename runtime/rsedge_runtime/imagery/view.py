"""A source as one model takes it. Every command reads through this, whole or by windows."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray
from PIL import Image

from ..errors import ImageError, RsedgeError
from ..options import comma_separated
from . import input_checks
from .failures import reading
from .input_checks import PATCHES, InputChecks, Scale
from .readers import open_reader
from .readers.base import Block, Mask, Need, OpenRequest, Reader, Window, shape_of
from .sources import path_of
from .transforms.rendering import Rendering, for_display

if TYPE_CHECKING:
    from .bands import Bands

_FLOAT_SLACK = 1e-6  # files and people round a nodata value
_LARGEST_FLOAT = 3.39e38


@dataclass(frozen=True)
class Reading:
    """How sources are read for a model."""

    bands: "Bands | None" = None  # None for a model of colour pictures
    rendering: Rendering = field(default_factory=Rendering)
    nodata: float | None = None
    scaled: bool = False
    scale: Scale | None = None

    def __post_init__(self) -> None:
        if self.bands and self.rendering.is_given:
            raise RsedgeError(
                f"This model takes {self.bands} as it is. Leave out `bands` and `value_range`."
            )

    @property
    def takes_colours(self) -> bool:
        """Whether a picture's colours are all that is asked of it."""
        return not (self.bands or self.rendering.is_given or self.scaled)


@dataclass(frozen=True)
class Tile:
    """A scene or a tile that has been read, and is yet to be resized."""

    values: Any  # 8-bit RGB, as an array or a PIL image; or a model's bands, as floats with NaN
    valid: Mask | None = None  # None if there is data everywhere
    jpeg: bytes | None = None  # its file's content, if that was decoded smaller than it is


@contextmanager
def open_view(source: object, how: Reading, said: InputChecks, need: Need) -> Iterator["View"]:
    with ExitStack() as resources:
        with reading(source):
            view = View(open_reader(OpenRequest(source, need, resources)), how, said, source)
        yield view


class View:
    def __init__(self, reader: Reader, how: Reading, said: InputChecks, source: object) -> None:
        self.reader, self._how, self._doubts, self._source = reader, how, said, source
        self._said: set[str] = set()
        self._has_palette = reader.palette is not None and how.bands is None
        self._has_palette &= not how.rendering.is_given
        self._bands = self._own_bands(how.bands) if how.bands else self._colour_bands()
        scales = [reader.scales[band - 1] for band in self._bands] if reader.scales else []
        stated = next((each for each in scales if each != (1, 0)), None)
        self._scales = np.array(scales, np.float32).T if stated and how.scaled else None
        if stated and not how.scaled:
            self._doubt(
                "scale",
                f"it has the scale {stated[0]:g} and the offset {stated[1]:g}, but its values are "
                "taken as they are stored. To apply those, add `scaled=True`.",
            )
        if how.scaled and not stated and how.bands is None:
            self._doubt("no scale", "it has no scale or offset, so `scaled` changes nothing.")

    @property
    def window(self) -> Window:
        return (0, self.reader.height), (0, self.reader.width)

    @property
    def bytes_per_pixel(self) -> int:
        is_plain = self.reader.dtype == np.uint8 and self._how.takes_colours
        return 3 if is_plain else 12 * len(self._bands)

    def describe(self) -> str:
        """The bands and range, and why, for the log."""
        if self._how.bands:
            return f"{self._how.bands}, as the model was trained"
        if self._has_palette:
            return "band 1, through its colour table"
        why = "by its colour tags" if self.reader.colours else "in the order in which it has them"
        return self._how.rendering.describe(self._bands, why)

    def picture(self, least: int | None) -> Image.Image | None:
        """As `Reader.picture`, if nothing is to be done to it."""
        if not self._how.takes_colours or self._how.nodata is not None:
            return None
        picture = self.reader.picture(least)
        if picture is not None and picture.format not in ("JPEG", "MPO"):
            corners = ((x, y) for x in (0, -1) for y in (0, -1))
            if any(input_checks.may_be_collar(picture.getpixel(corner)) for corner in corners):
                self._examine((input_checks.survey_of(np.asarray(picture)), None))
        return picture

    def whole(self) -> Tile:
        """`survey` and `read` in one, for a source that fits in memory."""
        values, gaps = self.stored(self.window)
        self._examine(
            (input_checks.survey_of(values), None if gaps is None else input_checks.survey_of(gaps))
        )
        return self._converted((values, gaps))

    def read(self, window: Window) -> Tile:
        return self._converted(self.stored(window))

    def strips(self, window: Window, most_bytes: int) -> Iterator[Window]:
        """The parts in which to read a window, from its top to its bottom."""
        (top, bottom), (left, right) = window
        step = max(most_bytes // ((right - left) * self.bytes_per_pixel), 1)
        return (((y, min(y + step, bottom)), (left, right)) for y in range(top, bottom, step))

    def survey(self, window: Window, is_wanted: Callable[[Window], bool] = bool) -> None:
        """Look at a few patches for what needs a warning or an error, before the work starts."""
        (rows, height), (columns, width) = (input_checks.patch_starts(*ends) for ends in window)
        values = np.zeros((PATCHES, height, PATCHES, width, len(self._bands)), self.reader.dtype)
        gaps = np.ones(values.shape, bool)
        for row, column in np.ndindex(PATCHES, PATCHES):
            top, left = int(rows[row]), int(columns[column])
            if is_wanted(patch := ((top, top + height), (left, left + width))):
                values[row, :, column], missing = self.stored(patch)
                gaps[row, :, column] = False if missing is None else missing
        shape = PATCHES * height, PATCHES * width, -1
        self._examine((values.reshape(shape), gaps.reshape(shape)))

    def preview(self, window: Window, longest: int) -> tuple[NDArray[np.uint8], Mask]:
        """As a small colour picture, and where there is data."""
        zoom = min(longest / max(shape_of(window)), 1)
        height, width = (max(round(zoom * side), 1) for side in shape_of(window))
        cutout = self._converted(self.stored(window, (height, width)))
        valid = np.ones((height, width), bool) if cutout.valid is None else cutout.valid
        return for_display(cutout.values) if self._how.bands else cutout.values, valid

    def _colour_bands(self) -> tuple[int, ...]:
        reader, rendering = self.reader, self._how.rendering
        if self._has_palette:
            return (1,)
        if not reader.is_ordered and rendering.bands is None:
            raise ImageError(
                f"nothing says which of its {reader.count} files are red, green and blue. Add "
                "`bands` with their numbers in the order of their names, or list the files."
            )
        plain = reader.data_bands if len(reader.data_bands) in (1, 3) else None
        return rendering.choose(reader.count, reader.colours or plain)

    def _own_bands(self, model: "Bands") -> tuple[int, ...]:
        reader = self.reader
        own = list(range(1, reader.count + 1) if reader.count == model.total else reader.data_bands)
        dtype = dtype_name(reader, self._how.scaled)
        if (len(own), dtype) != (model.total, model.dtype):
            could_scale = len(own) == model.total and dtype_name(reader, True) == model.dtype
            raise ImageError(
                f"the image is {len(own)}-band {dtype}, and the model takes {model.total}-band "
                f"{model.dtype}. Give imagery of the kind that it was trained on"
                + (
                    ", or add `scaled=True`."
                    if could_scale
                    else "; an array is height x width x bands."
                )
            )
        if model.colours and reader.colours:
            others = iter([band for band in own if band not in reader.colours])
            by_colour = dict(zip(model.colours, reader.colours, strict=True))
            own = [by_colour.get(place) or next(others) for place in range(1, model.total + 1)]
        return tuple(own[number - 1] for number in model.numbers)

    def stored(self, window: Window, shape: tuple[int, int] | None = None) -> Block:
        """The chosen bands as the source has them, with every kind of gap."""
        reader, shape = self.reader, shape or shape_of(window)
        with reading(self._source):
            values, own = reader.read(self._bands, window, shape)
            masks = [] if own is None else [own]
            if reader.alpha and reader.alpha not in self._bands:
                masks.append(reader.read([reader.alpha], window, shape)[0] == 0)
        if self._how.nodata is not None:
            masks.append(_equals(values, self._how.nodata))
        if values.dtype.kind == "f":
            broken = ~np.isfinite(values)
            masks.append(broken if self._how.bands else _any_band(broken)[:, :, None])
        if self._has_palette and reader.palette is not None:
            masks.append(reader.palette[:, 3].take(values, mode="clip") == 0)
        gaps = None
        for mask in masks:
            gaps = mask if gaps is None else gaps | mask
        return values, gaps if gaps is not None and gaps.any() else None

    def _converted(self, block: Block) -> Tile:
        values, gaps = block
        if (fill := input_checks.fill_of(values, gaps)) is not None:
            self._suggest_nodata(f"it holds the fill value {fill:.8g}", fill)
        # As in GDAL, a pixel has data unless every band lacks it: a dark one may well be 0 in one.
        valid = None if gaps is None else _any_band(~gaps)
        valid = None if valid is None or valid.all() else valid
        values = self.physical(values)
        if self._how.bands:
            with np.errstate(over="ignore"):
                floats = values.astype(np.float32, copy=False)
            return Tile(
                floats if gaps is None else np.where(gaps, np.float32("nan"), floats), valid
            )
        if self._has_palette and self.reader.palette is not None:
            return Tile(self.reader.palette[:, :3].take(values[:, :, 0], 0, mode="clip"), valid)
        return Tile(self._how.rendering.scale(values), valid)

    def physical(self, values: NDArray[Any]) -> NDArray[Any]:
        """Stored values with their scale and offset, if those are to be applied."""
        if self._scales is None:
            return values
        with np.errstate(over="ignore", invalid="ignore"):
            return np.asarray(values.astype(np.float32) * self._scales[0] + self._scales[1])

    def _examine(self, survey: Block) -> None:
        stored, gaps = survey
        if not self._has_palette and (collar := input_checks.collar_of(stored, gaps)) is not None:
            self._suggest_nodata(f"it has a collar of the value {collar:g}", collar)
        values = self.physical(stored)
        known = values.ravel() if gaps is None else values[~np.broadcast_to(gaps, values.shape)]
        if outside := self._misfit(known):
            self._doubt(
                "range",
                f"its values, {known.min():.5g} to {known.max():.5g}, are on another scale than "
                f"{outside}, so its class means little. Check its units.",
            )

    def _misfit(self, known: NDArray[Any]) -> str | None:
        """The scale that these values are not on."""
        scale, rendering = self._how.scale, self._how.rendering
        if self._how.bands is None and not self._has_palette:
            levels = rendering.scale(known.reshape(-1, 1, 1))  # or an error, with a range to try
            if rendering.value_range and known.any() and input_checks.is_out_of_range(levels):
                return f"`value_range=({comma_separated(rendering.value_range)})`"
        if scale and known.any() and scale.excludes(known):
            return f"the training data's {scale.low:.5g} to {scale.high:.5g}"
        return None

    def _suggest_nodata(self, finding: str, value: float) -> None:
        self._doubt(
            "nodata",
            f"{finding}, which it doesn't declare as nodata, so that counts as part of the scene. "
            f"To leave it out, add `nodata={value:.8g}`.",
        )

    def _doubt(self, kind: str, message: str) -> None:
        if kind not in self._said:
            self._said.add(kind)
            self._doubts.say(kind, path_of(self._source), message)


def dtype_name(reader: Reader, scaled: bool) -> str:
    """As `Bands.dtype` has it."""
    return (
        "float32" if reader.dtype.kind == "f" or (scaled and reader.scales) else reader.dtype.name
    )


def _any_band(mask: Mask) -> Mask:
    """Many times as fast as `any` along the last axis."""
    planes: Sequence[Mask] = list(mask.transpose(2, 0, 1))
    return np.asarray(np.logical_or.reduce(planes))


def _equals(values: NDArray[Any], nodata: float) -> Mask:
    if values.dtype.kind != "f":
        return np.asarray(values == nodata)
    if abs(nodata) >= _LARGEST_FLOAT:
        return np.asarray(values <= -_LARGEST_FLOAT if nodata < 0 else values >= _LARGEST_FLOAT)
    slack = _FLOAT_SLACK * abs(nodata)
    return np.asarray((values >= nodata - slack) & (values <= nodata + slack))
