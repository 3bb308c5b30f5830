"""The one way from an image to a network's input, for training, calibration and the runtime."""

import math
import os
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias, TypeGuard

import numpy as np
from PIL import Image

from ..errors import ImageError, RsedgeError
from ..extras import load
from ..options import ReadOptions
from .failures import lightened, reading
from .input_checks import InputChecks, Scale
from .open import open_image
from .sources import ImageSource, Stack, read_bytes
from .transforms.rendering import Rendering
from .transforms.resizing import resize, size_of
from .transforms.to_input import Pixels, StripResizer, fit, least_decoded, no_data
from .view import Reading, Tile, View

if TYPE_CHECKING:
    from .preprocessing import Preprocessing

Input: TypeAlias = ImageSource | Stack | Tile

WINDOW_BYTES = 8 * 2**20
_MOST_KEPT_PIXELS = 512**2
_AS_IT_IS = ReadOptions()
_SPREAD = 4  # standard deviations, for a model that doesn't record its data's range


class Preprocessor:
    """How images reach one model: its preprocessing, and what comes before that."""

    def __init__(
        self,
        preprocessing: "Preprocessing",
        options: ReadOptions = _AS_IT_IS,
        bgr: bool = False,
        stack: bool = False,
    ) -> None:
        preprocessing = preprocessing.with_values(options)
        self.preprocessing, self.stack, self.bgr, self._doubts = (
            preprocessing,
            stack,
            bgr,
            InputChecks(),
        )
        self._how = reading_for(preprocessing, options)
        if bgr and preprocessing.bands:
            raise RsedgeError(f"This model takes {preprocessing.bands} as it is. Leave out `bgr`.")
        if bgr and options.bands:
            raise RsedgeError("`bgr` and `bands` both order the bands. Give one.")
        self._least = least_decoded(preprocessing)
        self._takes_frames = self._how.takes_colours and preprocessing.nodata is None

    @property
    def changes_arrays(self) -> bool:
        return self.bgr or self._how.rendering.is_given

    def __str__(self) -> str:
        bands, nodata = self._how.bands, self._how.nodata
        kind = f"{bands}, as the model was trained" if bands else self._how.rendering.describe()
        extras = "; arrays are BGR" * self.bgr + "; scaled" * self._how.scaled
        extras += "" if nodata is None else f"; nodata {nodata:g}"
        return f"{kind}{extras}; to {self.preprocessing.describe()}"

    def warm_up(self) -> None:
        """Import now what the first image would, while no deadline runs."""
        Image.init()
        resize(Image.new("RGB", (2, 2)), 1, 1, draft=True)
        if not self._how.takes_colours:
            with suppress(ImportError):
                load(f"{__package__}.readers.gdal_access")

    def grouped(self, source: Input) -> Input | ImageError:
        """With `stack`, a list of files is one scene."""
        if not (self.stack and isinstance(source, (list, tuple))):
            return source
        if not source or not all(isinstance(each, (str, os.PathLike)) for each in source):
            return ImageError("With `stack`, an image is a list of paths. Give one for each band.")
        return Stack(tuple(map(Path, source))) if len(source) > 1 else source[0]

    def prepare_or_error(self, source: Input | ImageError) -> Pixels | ImageError:
        try:
            return source if isinstance(source, ImageError) else self.prepare(source)
        except ImageError as error:
            return lightened(error)

    def prepare(self, source: Input) -> Pixels:
        with reading(source):
            return fit(self._read(source, self._least), self.preprocessing)

    def prepare_first(
        self, source: Input, first: "Preprocessing"
    ) -> tuple[Pixels, Callable[[], Pixels]]:
        """For a cascade: its first network's pixels, and the way to the second's.

        The source is read once. What is decoded already is kept, unless it is large.
        """
        with reading(source):
            cutout = self._read(source, least_decoded(first))
            pixels, later = fit(cutout, first), partial(self.prepare, cutout.jpeg or cutout)
            is_held = cutout.jpeg or isinstance(source, (np.ndarray, Tile))
            if is_held or math.prod(size_of(cutout.values)) <= _MOST_KEPT_PIXELS:
                return pixels, later
            return pixels, later().view

    def is_frame(self, source: object) -> TypeGuard[Pixels]:
        """Whether it is an array that needs nothing but a resize."""
        return (
            isinstance(source, np.ndarray)
            and source.shape[2:] in ((3,), (4,))
            and source.dtype == np.uint8
            and self._takes_frames
            and source.size > 0
            and not np.ma.is_masked(source)
        )

    def snapshot(self, source: Input, whole: bool = False) -> Input | ImageError:
        """A source that stays the same when a camera reuses its buffer or a video moves on.

        With `whole`, a PIL image stays one, of its full size.
        """
        if isinstance(source, np.ndarray):
            return source.copy()
        if isinstance(source, (str, bytes, os.PathLike, Stack, Tile)):
            return source
        if self.stack and isinstance(source, (list, tuple)):
            return self.grouped(source)
        try:
            with reading(source):
                if not isinstance(source, Image.Image):
                    return read_bytes(source)
                if whole:
                    return source.copy()
                cutout = self._read(source, self._least)
                return Tile(cutout.values.copy(), cutout.valid)
        except ImageError as error:
            return lightened(error)

    def _read(self, source: Any, least: int | None) -> Tile:
        if isinstance(source, Tile):
            return source
        if isinstance(source, np.ndarray) and source.shape[2:] in ((3,), (4,)):
            source = source[:, :, 2::-1] if self.bgr else source
            if self.is_frame(source):
                return Tile(np.asarray(source[:, :, :3]))
        with open_image(source, self._how, self._doubts) as view:
            if (picture := view.picture(least)) is not None:
                is_whole = picture.size == (view.reader.width, view.reader.height)
                return Tile(picture, jpeg=None if is_whole else view.reader.jpeg)
            is_small = view.reader.height * view.reader.width * view.bytes_per_pixel <= WINDOW_BYTES
            return view.whole() if is_small else self._shrunk(view)

    def _shrunk(self, view: View) -> Tile:
        view.survey(view.window)
        height, width = view.reader.height, view.reader.width
        shrinker = StripResizer(self.preprocessing, height, width)
        for strip in view.strips(view.window, WINDOW_BYTES):
            shrinker.add(view.read(strip))
        if not shrinker.valid_pixels:
            raise no_data()
        return shrinker.result()


def reading_for(model: "Preprocessing", options: ReadOptions) -> Reading:
    model, rendering = model.with_values(options), Rendering(options.bands, options.value_range)
    return Reading(model.bands, rendering, model.nodata, model.scaled, _scale(model))


def _scale(model: "Preprocessing") -> Scale | None:
    if model.bands is None or (model.data_range is None and set(model.std) == {1}):
        return None
    mean, std = (model.unit * np.array(each) for each in (model.mean, model.std))
    low, high = model.data_range or ((mean - _SPREAD * std).min(), (mean + _SPREAD * std).max())
    typical = np.abs(mean).max()
    return Scale(low, high, min(typical, high) if high > 0 else typical)
