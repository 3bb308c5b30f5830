"""A source as one model takes it. Every command reads through this, whole or by windows."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from PIL import Image

from ..errors import ImageError, RsedgeError
from ..options import ReadOptions, ValueOptions, comma_separated
from .bands import Bands
from .failures import image_errors
from .matching import input_checks
from .matching.input_checks import PATCHES, InputChecks, Scale
from .preprocessing import Preprocessing, with_values
from .readers.base import Block, Mask, Reader, Window, shape_of
from .readers.jpeg import JPEG_FORMATS
from .sources import Tile, path_of
from .transforms.rendering import colour_bands, describe_rendering, for_display, to_rgb

_FLOAT_SLACK = 1e-6  # files and people round a nodata value
_LARGEST_FLOAT = 3.39e38


@dataclass(frozen=True, kw_only=True)
class ResolvedOptions(ReadOptions):
    """Reading options in which a model has made the choices that were left to it."""

    model: Preprocessing
    scale: Scale | None  # of its training data
    is_plain: bool  # it takes pictures and no option is in force, so their pixels stay as they are

    @property
    def takes_colours(self) -> bool:
        """Whether a picture's colours are all that is asked of it."""
        return not (self.model.bands or self.renders or self.scaled)


def resolve(options: ReadOptions, model: Preprocessing) -> ResolvedOptions:
    """The options that were given, over those that the model keeps."""
    if model.bands and options.renders:
        raise RsedgeError(
            f"This model takes {model.bands} as it is. Leave out `bands` and `value_range`."
        )
    model = with_values(model, options)
    kept = {each.name: getattr(model, each.name) for each in ValueOptions.declared()}
    values = options.keywords() | kept
    is_plain = model.bands is None and all(x is None or x is False for x in values.values())
    return ResolvedOptions(**values, model=model, scale=Scale.of(model), is_plain=is_plain)


class View:
    """With resolved options it has the bands that their model takes, and otherwise all."""

    def __init__(
        self, reader: Reader, options: ReadOptions, checks: InputChecks | None, source: object
    ) -> None:
        self.reader = reader
        self.options = options
        self._checks = checks
        self._source = source
        self._warned_of: set[str] = set()
        self._resolved = options if isinstance(options, ResolvedOptions) else None
        self._is_rgb = self._resolved is not None and self._resolved.model.bands is None
        self._has_palette = self._is_rgb and reader.palette is not None and not options.renders
        if self._resolved is None:
            self._bands = tuple(range(1, reader.count + 1))
        elif bands := self._resolved.model.bands:
            self._bands = self._model_bands(bands)
        else:
            self._bands = self._colour_bands()
        self._scales = self._applied_scales()

    @property
    def window(self) -> Window:
        return (0, self.reader.height), (0, self.reader.width)

    @property
    def bytes_per_pixel(self) -> int:
        takes_colours = self._resolved is not None and self._resolved.takes_colours
        return 3 if takes_colours and self.reader.dtype == np.uint8 else 12 * len(self._bands)

    def describe(self) -> str:
        """The bands and range, and why, for the log."""
        if self._resolved is None:
            return "all its bands"
        if bands := self._resolved.model.bands:
            return f"{bands}, as the model was trained"
        if self._has_palette:
            return "band 1, through its colour table"
        why = "by its colour tags" if self.reader.colours else "in the order in which it has them"
        return describe_rendering(self.options, self._bands, why)

    def picture(self, least: int | None) -> Image.Image | None:
        """As `Reader.picture`, if nothing is to be done to it."""
        if self._resolved is None or not self._resolved.is_plain:
            return None
        picture = self.reader.picture(least)
        if picture is not None and picture.format not in JPEG_FORMATS:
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
            top = int(rows[row])
            left = int(columns[column])
            if is_wanted(patch := ((top, top + height), (left, left + width))):
                values[row, :, column], missing = self.stored(patch)
                gaps[row, :, column] = False if missing is None else missing
        shape = PATCHES * height, PATCHES * width, -1
        self._examine((values.reshape(shape), gaps.reshape(shape)))

    def preview(self, window: Window, longest: int) -> tuple[NDArray[np.uint8], Mask]:
        """As a small colour picture, and where there is data."""
        zoom = min(longest / max(shape_of(window)), 1)
        height, width = (max(round(zoom * side), 1) for side in shape_of(window))
        tile = self._converted(self.stored(window, (height, width)))
        valid = np.ones((height, width), bool) if tile.valid is None else tile.valid
        picture = tile.values if self._is_rgb else for_display(tile.values)
        return picture, valid

    def _applied_scales(self) -> NDArray[np.float32] | None:
        """The bands' scales, and their offsets."""
        known = self.reader.scales
        scales = [known[band - 1] for band in self._bands] if known else []
        stated = next((each for each in scales if each != (1, 0)), None)
        if stated and self.options.scaled:
            return np.array(scales, np.float32).T
        if stated:
            self._warn(
                "scale",
                f"it has the scale {stated[0]:g} and the offset {stated[1]:g}, but its values are "
                "taken as they are stored. To apply those, add `scaled=True`.",
            )
        elif self.options.scaled and self._is_rgb:
            self._warn("no scale", "it has no scale or offset, so `scaled` changes nothing.")
        return None

    def _colour_bands(self) -> tuple[int, ...]:
        reader = self.reader
        if self._has_palette:
            return (1,)
        if not reader.is_ordered and self.options.bands is None:
            raise ImageError(
                f"nothing says which of its {reader.count} files are red, green and blue. Add "
                "`bands` with their numbers in the order of their names, or list the files."
            )
        plain = reader.data_bands if len(reader.data_bands) in (1, 3) else None
        return colour_bands(self.options, reader.count, reader.colours or plain)

    def _model_bands(self, model: Bands) -> tuple[int, ...]:
        reader = self.reader
        own = list(range(1, reader.count + 1) if reader.count == model.total else reader.data_bands)
        dtype = dtype_name(reader, bool(self.options.scaled))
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
        reader = self.reader
        shape = shape or shape_of(window)
        with image_errors(self._source):
            values, own = reader.read(self._bands, window, shape)
            masks = [] if own is None else [own]
            if reader.alpha and reader.alpha not in self._bands:
                masks.append(reader.read([reader.alpha], window, shape)[0] == 0)
        if self.options.nodata is not None:
            masks.append(_equals(values, self.options.nodata))
        if values.dtype.kind == "f":
            not_finite = ~np.isfinite(values)
            masks.append(_any_band(not_finite)[:, :, None] if self._is_rgb else not_finite)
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
        if not self._is_rgb:
            with np.errstate(over="ignore"):
                floats = values.astype(np.float32, copy=False)
            return Tile(
                floats if gaps is None else np.where(gaps, np.float32("nan"), floats), valid
            )
        if self._has_palette and self.reader.palette is not None:
            return Tile(self.reader.palette[:, :3].take(values[:, :, 0], 0, mode="clip"), valid)
        return Tile(to_rgb(values, self.options.value_range), valid)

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
            self._warn(
                "range",
                f"its values, {known.min():.5g} to {known.max():.5g}, are on another scale than "
                f"{outside}, so its class means little. Check its units.",
            )

    def _misfit(self, known: NDArray[Any]) -> str | None:
        """The scale that these values are not on."""
        if self._is_rgb and not self._has_palette:
            ends = self.options.value_range
            levels = to_rgb(known.reshape(-1, 1, 1), ends)  # or an error, with a range to try
            if ends and known.any() and input_checks.is_out_of_range(levels):
                return f"`value_range=({comma_separated(ends)})`"
        scale = self._resolved.scale if self._resolved else None
        if scale and known.any() and scale.excludes(known):
            return f"the training data's {scale.low:.5g} to {scale.high:.5g}"
        return None

    def _suggest_nodata(self, finding: str, value: float) -> None:
        self._warn(
            "nodata",
            f"{finding}, which it doesn't declare as nodata, so that counts as part of the scene. "
            f"To leave it out, add `nodata={value:.8g}`.",
        )

    def _warn(self, kind: str, message: str) -> None:
        if self._checks is not None and kind not in self._warned_of:
            self._warned_of.add(kind)
            self._checks.warn(kind, path_of(self._source), message)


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
