"""The one way from an image to a network's input, for training, calibration and the runtime."""

import copy
import math
import os
from collections.abc import Callable
from contextlib import AbstractContextManager, suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, TypeAlias, TypeGuard

import numpy as np
from PIL import Image

from ..errors import ImageError, RsedgeError
from ..extras import load
from ..options import ReadOptions
from ..storage.locations import Stack
from .failures import as_image_error, image_errors, lightened, no_data
from .geo.positions import NOWHERE, Origin
from .matching.ground import pixel_meters
from .open import open_image
from .preprocessing import Pixels, Preprocessing
from .readers.base import Need, read_bytes
from .readers.jpeg import read_plain_jpeg
from .sources import ImageSource, Tile
from .transforms.rendering import describe_rendering
from .transforms.resizing import fit, least_decoded, reduced, resize, size_of, trained_size
from .transforms.strips import StripResizer
from .view import View, resolve

Input: TypeAlias = ImageSource | Stack | Tile

WINDOW_BYTES = 8 * 2**20
_MOST_KEPT_PIXELS = 512**2
_MODELS_OWN = ReadOptions()


@dataclass(frozen=True)
class Prepared:
    """One image, ready for a network."""

    pixels: Pixels
    later: Callable[[], Pixels] | None = None  # gives those of a cascade's second network
    path: str | None = None  # it has been read, so it is no URL that might hold a secret
    origin: Origin = NOWHERE


class Preprocessor:
    """Makes one model's input of any image.

    With `bgr`, arrays are in OpenCV's order. With `stack`, a list of files is one scene.
    """

    REREADABLE = (str, os.PathLike, np.ndarray, Image.Image, ImageError)  # as no open file is

    # It then takes the slivers from a raster's edge, as training does, and reads no position.
    reads_dataset = False

    def __init__(
        self,
        preprocessing: Preprocessing,
        options: ReadOptions = _MODELS_OWN,
        bgr: bool = False,
        stack: bool = False,
    ) -> None:
        self.options = resolve(options, preprocessing)
        self.preprocessing = self.options.model
        self.bgr = bgr
        self.stack = stack
        if bgr and preprocessing.bands:
            raise RsedgeError(f"This model takes {preprocessing.bands} as it is. Leave out `bgr`.")
        if bgr and (options.bands or options.band_names):
            other = "bands" if options.bands else "band_names"
            raise RsedgeError(f"`bgr` and `{other}` both order the bands. Give one.")
        self._least = least_decoded(preprocessing)
        self._is_plain = self.options.is_plain

    @property
    def changes_arrays(self) -> bool:
        return self.bgr or self.options.renders

    def __str__(self) -> str:
        if bands := self.preprocessing.bands:
            parts = [f"{bands}, as the model was trained"]
        else:
            parts = [describe_rendering(self.options)]
        if self.bgr:
            parts.append("arrays are BGR")
        if self.options.scaled:
            parts.append("scaled")
        if self.options.nodata is not None:
            parts.append(f"nodata {self.options.nodata:g}")
        return "; ".join([*parts, f"to {self.preprocessing.describe()}"])

    def for_dataset(self) -> "Preprocessor":
        own = copy.copy(self)
        own.reads_dataset = True
        return own

    def warm_up(self) -> None:
        """Import now what the first image would, while no deadline runs."""
        Image.init()
        load(f"{__package__}.readers.choosing")
        resize(Image.new("RGB", (2, 2)), 1, 1, draft=True)
        if not self.options.takes_colours:
            with suppress(ImportError):
                load(f"{__package__}.readers.gdal_access")

    def open(self, source: object, need: Need | None = None) -> AbstractContextManager[View]:
        """The source as this model takes it. `prepare` takes the tiles that the view reads."""
        return open_image(source, self.options, need)

    def prepare(self, source: Input) -> Pixels:
        try:
            return fit(self._read(source, self._least), self.preprocessing)
        except Exception as error:
            raise as_image_error(error, source) from error

    def read(self, source: Input) -> Tile:
        """The scene as the model takes it, before the resize. A huge one is shrunk already."""
        with image_errors(source):
            return self._read(source, None)

    def prepare_or_error(self, source: Input | ImageError) -> Pixels | ImageError:
        try:
            return source if isinstance(source, ImageError) else self.prepare(source)
        except ImageError as error:
            return lightened(error)

    def prepare_input(
        self, given: Input | ImageError, first: Preprocessing | None = None
    ) -> Prepared | ImageError:
        """All that classifying needs of what a program gave.

        With a cascade's `first` network, the pixels are for that, and `later` gives the second's.
        """
        source = self.grouped(given)
        if isinstance(source, ImageError):
            return source
        path = None
        if isinstance(source, (str, os.PathLike)):
            path = os.fspath(source)
        elif isinstance(source, Stack):
            path = str(source)
        try:  # and not `image_errors`, which would cost every image two calls of a generator
            tile = self._read(source, least_decoded(first) if first else self._least)
            later = self._later(source, tile) if first else None
            pixels = fit(tile, first or self.preprocessing)
        except Exception as error:
            return lightened(as_image_error(error, source))
        return Prepared(pixels, later=later, path=path, origin=tile.origin)

    def _later(self, source: Input, tile: Tile) -> Callable[[], Pixels]:
        """The source is read once. What is decoded already is kept, unless it is large."""
        later = partial(self.prepare, tile.jpeg or replace(tile, is_cut=False))
        is_held = tile.jpeg or isinstance(source, (np.ndarray, Tile))
        if is_held or math.prod(size_of(tile.values)) <= _MOST_KEPT_PIXELS:
            return later
        return later().view

    def grouped(self, source: Input | ImageError) -> Input | ImageError:
        """With `stack`, a list of files is one scene."""
        if not (self.stack and isinstance(source, (list, tuple))):
            return source
        if not source or not all(isinstance(each, (str, os.PathLike)) for each in source):
            return ImageError("With `stack`, an image is a list of paths. Give one for each band.")
        return Stack(tuple(map(Path, source))) if len(source) > 1 else source[0]

    def is_frame(self, source: object) -> TypeGuard[Pixels]:
        """Whether it is an array that needs nothing but a resize."""
        return (
            isinstance(source, np.ndarray)
            and source.shape[2:] in ((3,), (4,))
            and source.dtype == np.uint8
            and self._is_plain
            and source.size > 0
            and not np.ma.is_masked(source)
        )

    def snapshot(self, source: Input | ImageError, whole: bool = False) -> Input | ImageError:
        """A source that stays the same when a camera reuses its buffer or a video moves on.

        With `whole`, a PIL image stays one, of its full size.
        """
        if isinstance(source, np.ndarray):
            return source.copy()
        if isinstance(source, (str, bytes, os.PathLike, Stack, Tile, ImageError)):
            return source
        if self.stack and isinstance(source, (list, tuple)):
            return self.grouped(source)
        try:
            with image_errors(source):
                if not isinstance(source, Image.Image):
                    return read_bytes(source)
                if whole:
                    return source.copy()
                tile = self._read(source, self._least)
                return Tile(tile.values.copy(), tile.valid, is_cut=False)
        except ImageError as error:
            return lightened(error)

    def _read(self, source: Any, least: int | None) -> Tile:
        """Plain frames and JPEG files are the common case, and need nothing of a view."""
        model = self.preprocessing
        if isinstance(source, Tile):
            size = trained_size(source, model) if source.is_cut else None
            return reduced(source, model, size) if size else source
        if isinstance(source, np.ndarray) and source.shape[2:] in ((3,), (4,)):
            if self.bgr:
                source = source[:, :, 2::-1]
            if self.is_frame(source):
                return Tile(np.asarray(source[:, :, :3]))
        elif self._is_plain and isinstance(source, (str, os.PathLike)):
            tile = read_plain_jpeg(os.fsdecode(source), least)
            if tile is not None:
                return tile
        with self.open(source) as view:
            view.require_one_scene(takes_slivers=self.reads_dataset)
            tile = self._whole(view, least)
            if (size := trained_size(tile, model)) and pixel_meters(view.reader):
                tile = reduced(tile, model, size)
            return replace(tile, origin=NOWHERE if self.reads_dataset else view.reader.origin)

    def _whole(self, view: View, least: int | None) -> Tile:
        reader = view.reader
        if (picture := view.picture(least)) is not None:
            is_full_size = picture.size == (reader.width, reader.height)
            return Tile(picture, jpeg=None if is_full_size else reader.jpeg)
        if reader.height * reader.width * view.bytes_per_pixel <= WINDOW_BYTES:
            return view.whole()
        view.survey(view.window)
        resizer = StripResizer(self.preprocessing, reader.height, reader.width)
        for strip in view.strips(view.window, WINDOW_BYTES):
            resizer.add(view.read(strip))
        if not resizer.valid_pixels:
            raise no_data()
        return resizer.result()
