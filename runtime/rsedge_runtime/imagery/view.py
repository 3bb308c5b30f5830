"""A source as one model takes it. Every command reads through this, whole or by windows."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from PIL import Image

from ..errors import ImageError, RsedgeError
from ..options import ReadOptions
from ..progress import log
from .failures import image_errors
from .matching import bands, ground, nodata, units
from .matching.levels import TrainingLevels, require_picture
from .matching.survey import PATCHES, patch_starts, survey_of
from .preprocessing import Preprocessing, nodata_value, with_values
from .readers.base import Block, Mask, Reader, Window, shape_of
from .readers.jpeg import JPEG_FORMATS
from .sources import Tile, path_of
from .spec import ImagerySpec
from .transforms.rendering import describe_rendering, for_display, to_rgb

MOST_CLOUD = 0.5  # the share of a scene's or a tile's data
_CLOUD_SAMPLES = 256  # along each side


@dataclass(frozen=True, kw_only=True)
class ResolvedOptions(ReadOptions):
    """Reading options in which a model has made the choices that were left to it."""

    model: Preprocessing
    levels: TrainingLevels | None
    is_plain: bool  # it takes pictures and no option is in force, so their pixels stay as they are

    @property
    def takes_colours(self) -> bool:
        """Whether a picture's colours are all that is asked of it."""
        return not (self.model.bands or self.renders or self.scaled or self.band_names)


def resolve(options: ReadOptions, model: Preprocessing) -> ResolvedOptions:
    """The options that were given, over those that the model keeps."""
    if model.bands and options.renders:
        raise RsedgeError(
            f"This model takes {model.bands} as it is. Leave out `bands` and `value_range`."
        )
    model = with_values(model, options)
    values = options.keywords()
    values.update(nodata=model.nodata, keep_clouds=model.keep_clouds)
    if model.scaled:
        values["scaled"] = True
    changes_pixels = options.renders or options.band_names or model.scaled
    return ResolvedOptions(
        **values,
        model=model,
        levels=TrainingLevels.of(model),
        is_plain=not (model.bands or changes_pixels or model.nodata is not None),
    )


class View:
    """With resolved options it has the bands that their model takes, and otherwise all.

    Attributes:
        bands: What is known of those, as they are stored.
        nodata: The value that stands for no data, beside the source's own and any collar's.
        collar: The value of an undeclared collar, once `survey` or `whole` has found one.
    """

    def __init__(self, reader: Reader, options: ReadOptions, source: object) -> None:
        self.reader = reader
        self.options = options
        self._source = source
        self._resolved = options if isinstance(options, ResolvedOptions) else None
        model = self._resolved.model if self._resolved else None
        spec = (model and model.imagery) or ImagerySpec()
        self._levels = self._resolved.levels if self._resolved else None
        self._is_rgb = model is not None and model.bands is None
        self._has_palette = self._is_rgb and reader.palette is not None and not options.renders
        known = bands.described(reader, options)
        self._choice = self._choose(known, model, spec)
        self._numbers = self._choice.numbers
        self.bands = tuple(known[number] for number in self._numbers)
        self._conversion = self._convert(model)
        self.nodata = nodata_value(options.nodata)
        if self.nodata is None and reader.nodata is None and self._conversion is None:
            self.nodata = spec.nodata
        self.collar: float | None = None
        is_told_none = options.nodata is not None and not math.isfinite(options.nodata)
        self._finds_gaps = not (is_told_none or spec.blank_is_data)
        self._last_clouds: tuple[object, Mask | None] = None, None

    @property
    def window(self) -> Window:
        return (0, self.reader.height), (0, self.reader.width)

    @property
    def bytes_per_pixel(self) -> int:
        takes_colours = self._resolved is not None and self._resolved.takes_colours
        return 3 if takes_colours and self.reader.dtype == np.uint8 else 12 * len(self._numbers)

    def describe(self) -> str:
        """The bands and range, and why, for the log."""
        if self._resolved is None:
            return "all its bands"
        if self._has_palette:
            return "band 1, through its colour table"
        scale = f"; from {units.describe_units(self.bands)}" if self._conversion else ""
        if taken := self._resolved.model.bands:
            return f"{taken}, as the model was trained, {self._choice.reason}{scale}"
        return describe_rendering(self.options, self._numbers, self._choice.reason) + scale

    def require_one_scene(self, takes_slivers: bool = False) -> None:
        """Refuse what is to get one class, if it covers other ground or is mostly cloud."""
        if self._resolved is not None:
            ground.require_one_scene(self._resolved.model, self.reader, takes_slivers)
        shape = min(self.reader.height, _CLOUD_SAMPLES), min(self.reader.width, _CLOUD_SAMPLES)
        clouds = self.clouds(self.window, shape)
        if clouds is not None and clouds.mean() > MOST_CLOUD:
            raise ImageError(
                f"its cloud mask covers {clouds.mean():.0%} of it. To classify it all the same, "
                "add `keep_clouds=True`."
            )

    def picture(self, least: int | None) -> Image.Image | None:
        """As `Reader.picture`, if nothing is to be done to it."""
        if self._resolved is None or not self._resolved.is_plain:
            return None
        picture = self.reader.picture(least)
        if picture is not None and picture.format not in JPEG_FORMATS:
            corners = ((x, y) for x in (0, -1) for y in (0, -1))
            if any(nodata.may_be_collar(picture.getpixel(corner)) for corner in corners):
                return None
        return picture

    def whole(self) -> Tile:
        """`survey` and `read` in one, for a source that fits in memory."""
        values, gaps = self.stored(self.window)
        survey = survey_of(values), None if gaps is None else survey_of(gaps)
        self._find_collar(survey)
        self._examine(survey)
        if self.collar is not None:
            gaps = _either(gaps, values == self.collar)
        return self._converted((values, gaps))

    def read(self, window: Window) -> Tile:
        return self._converted(self.stored(window))

    def strips(self, window: Window, most_bytes: int) -> Iterator[Window]:
        """The parts in which to read a window, from its top to its bottom."""
        (top, bottom), (left, right) = window
        step = max(most_bytes // ((right - left) * self.bytes_per_pixel), 1)
        return (((y, min(y + step, bottom)), (left, right)) for y in range(top, bottom, step))

    def survey(self, window: Window, is_wanted: Callable[[Window], bool] = bool) -> None:
        """Look at a few patches for a collar and for wrong units, before the work starts."""
        survey = frame = self._patches(window, is_wanted)
        values, gaps = survey
        is_part = window != self.window or is_wanted is not bool
        # A collar is known by the raster's corners, which are read only if a part may lie on one.
        if is_part and (np.isin(values, nodata.COLLARS) & ~gaps).all(axis=2).any():
            frame = self._patches(self.window, bool)
        self._find_collar(frame)
        self._examine(survey)

    def preview(self, window: Window, longest: int) -> tuple[NDArray[np.uint8], Mask]:
        """As a small colour picture, and where there is data."""
        zoom = min(longest / max(shape_of(window)), 1)
        height, width = (max(round(zoom * side), 1) for side in shape_of(window))
        tile = self._converted(self.stored(window, (height, width)))
        valid = np.ones((height, width), bool) if tile.valid is None else tile.valid
        picture = tile.values if self._is_rgb else for_display(tile.values, self.bands)
        return picture, valid

    def clouds(self, window: Window, shape: tuple[int, int] | None = None) -> Mask | None:
        """Where a product's mask has clouds that are to be left out. They are among its gaps."""
        if self.options.keep_clouds:
            return None
        asked = window, shape or shape_of(window)
        if self._last_clouds[0] != asked:
            with image_errors(self._source):
                self._last_clouds = asked, self.reader.clouds(*asked)
        return self._last_clouds[1]

    def stored(self, window: Window, shape: tuple[int, int] | None = None) -> Block:
        """The chosen bands as the source has them, with every kind of gap."""
        reader = self.reader
        shape = shape or shape_of(window)
        with image_errors(self._source):
            values, gaps = reader.read(self._numbers, window, shape)
            if reader.alpha and reader.alpha not in self._numbers:
                gaps = _either(gaps, reader.read([reader.alpha], window, shape)[0] == 0)
        if self.nodata is not None:
            gaps = _either(gaps, nodata.equals(values, self.nodata))
        if self.collar is not None:
            gaps = _either(gaps, values == self.collar)
        if values.dtype.kind == "f":
            gaps = _either(gaps, self._as_pixels(~np.isfinite(values)))
        if self._has_palette and reader.palette is not None:
            gaps = _either(gaps, reader.palette[:, 3].take(values, mode="clip") == 0)
        if (clouds := self.clouds(window, shape)) is not None:
            gaps = _either(gaps, clouds[:, :, None])
        if self._finds_gaps and (fills := nodata.fills_in(values, gaps, self._levels)) is not None:
            gaps = _either(gaps, self._as_pixels(fills))
        return values, gaps if gaps is not None and gaps.any() else None

    def converted(self, values: NDArray[Any]) -> NDArray[Any]:
        """Stored values in the model's units or, with no model and `scaled`, in physical ones."""
        return values if self._conversion is None else self._conversion(values)

    def _choose(
        self, known: bands.Known, model: Preprocessing | None, spec: ImagerySpec
    ) -> bands.BandChoice:
        if model is None:
            return bands.BandChoice(tuple(known), "all")
        if model.bands:
            return bands.model_bands(self.reader, known, model.bands, spec.bands)
        if self.options.bands:
            asked = bands.asked_bands(self.reader, known, self.options.bands)
            return bands.BandChoice(asked, "as asked")
        if self._has_palette:
            return bands.BandChoice((1,), "through its colour table")
        return bands.colour_bands(self.reader, known, spec.bands)

    def _convert(self, model: Preprocessing | None) -> units.Conversion | None:
        if model is None:
            return units.Conversion.between(self.bands) if self.options.scaled else None
        if model.bands:
            return units.for_model(self.reader, self.bands, model, self.options.scaled)
        return units.for_picture(self.reader, self.bands, self.options)

    def _as_pixels(self, gaps: Mask) -> Mask:
        """A colour is of no use without all of its bands."""
        return _any_band(gaps)[:, :, None] if self._is_rgb else gaps

    def _converted(self, block: Block) -> Tile:
        values, gaps = block
        # As in GDAL, a pixel has data unless every band lacks it: a dark one may well be 0 in one.
        valid = None if gaps is None else _any_band(~gaps)
        valid = None if valid is None or valid.all() else valid
        values = self.converted(values)
        if not self._is_rgb:
            with np.errstate(over="ignore"):
                floats = values.astype(np.float32, copy=False)
            return Tile(
                floats if gaps is None else np.where(gaps, np.float32("nan"), floats), valid
            )
        if self._has_palette and self.reader.palette is not None:
            return Tile(self.reader.palette[:, :3].take(values[:, :, 0], 0, mode="clip"), valid)
        return Tile(to_rgb(values, self.options.value_range), valid)

    def _patches(
        self, window: Window, is_wanted: Callable[[Window], bool]
    ) -> tuple[NDArray[Any], Mask]:
        (rows, height), (columns, width) = (patch_starts(*ends) for ends in window)
        values = np.zeros((PATCHES, height, PATCHES, width, len(self._numbers)), self.reader.dtype)
        gaps = np.ones(values.shape, bool)
        for row, column in np.ndindex(PATCHES, PATCHES):
            top = int(rows[row])
            left = int(columns[column])
            if is_wanted(patch := ((top, top + height), (left, left + width))):
                values[row, :, column], missing = self.stored(patch)
                gaps[row, :, column] = False if missing is None else missing
        shape = PATCHES * height, PATCHES * width, -1
        return values.reshape(shape), gaps.reshape(shape)

    def _examine(self, survey: Block) -> None:
        """Raise if its values can't be the model's."""
        if self._has_palette:
            return
        stored, gaps = survey
        if self.collar is not None:
            gaps = _either(gaps, stored == self.collar)
        values = self.converted(stored)
        known = values.ravel() if gaps is None else values[~np.broadcast_to(gaps, values.shape)]
        if self._is_rgb:
            in_units = units.describe_units(self.bands) if self._conversion else None
            require_picture(known, self.options.value_range, in_units)
        elif self._levels:
            self._levels.require(known)

    def _find_collar(self, survey: Block) -> None:
        if self._has_palette or not self._finds_gaps or self.collar is not None:
            return
        reader = self.reader
        if self._resolved is None and reader.alpha:
            return
        is_stated = reader.nodata is not None or self.options.nodata is not None
        self.collar = nodata.collar_of(
            *survey,
            levels=None if self._conversion else self._levels,
            is_raster=reader.may_be_placed,
            may_ask=not (is_stated or reader.alpha or reader.product or self.options.keep_clouds),
        )
        if self.collar is not None:
            log.debug("%s: its collar of %g is no data.", path_of(self._source), self.collar)
            self.nodata = self.collar if self.nodata is None else self.nodata


def _either(gaps: Mask | None, more: Mask) -> Mask:
    return more if gaps is None else gaps | more


def _any_band(mask: Mask) -> Mask:
    """Many times as fast as `any` along the last axis."""
    planes: Sequence[Mask] = list(mask.transpose(2, 0, 1))
    return np.asarray(np.logical_or.reduce(planes))
