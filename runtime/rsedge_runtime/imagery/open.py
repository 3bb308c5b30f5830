"""The one way to open an image, whole or by windows."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import numpy as np
from numpy.typing import NDArray
from PIL import Image

from ..errors import ImageError
from ..options import ReadOptions
from .bands import Bands
from .failures import MOST_PIXELS, image_errors, no_data
from .matching.bands import colours_among
from .preprocessing import Preprocessing
from .readers import open_reader
from .readers.base import Need, Reader
from .transforms.rendering import for_display
from .view import ResolvedOptions, View, resolve

_MOST_VALUES = 500_000_000
_AS_STORED = ReadOptions()


@contextmanager
def open_image(
    source: object,
    options: ReadOptions = _AS_STORED,
    need: Need | None = None,
) -> Iterator[View]:
    """A view of the source: as a model takes it if `options` are resolved, or else of all bands.

    With `Need.WINDOWS` it may have any size, and an ImageError in the block gets its name.
    Otherwise it must fit in memory, and whatever goes wrong in the block becomes such an error.
    """
    if need is None:
        takes_colours = isinstance(options, ResolvedOptions) and options.takes_colours
        need = Need.COLOURS if takes_colours else Need.BANDS
    naming = _named(source) if need is Need.WINDOWS else image_errors(source)
    with naming, ExitStack() as resources:
        with image_errors(source):
            reader = open_reader(source, need, resources)
            if need is not Need.WINDOWS:
                _require_small(reader)
            view = View(reader, options, source)
        yield view


@contextmanager
def _named(source: object) -> Iterator[None]:
    try:
        yield
    except ImageError as error:
        raise type(error)(error.reason, error.path or str(source)) from error


def _require_small(reader: Reader) -> None:
    pixels = reader.height * reader.width
    if pixels > MOST_PIXELS:
        raise Image.DecompressionBombError
    if pixels * reader.count > _MOST_VALUES and reader.count > 4:
        raise ImageError(
            f"too large: it has over {_MOST_VALUES:,} values. Classify it with `rsedge map`."
        )


def is_picture(reader: Reader) -> bool:
    """Whether it is 8-bit grey or colour, with no further band but alpha."""
    return reader.dtype == np.uint8 and len(reader.data_bands) == (3 if reader.colours else 1)


def thumbnail(source: object, longest: int) -> Image.Image:
    """A small colour picture of any imagery."""
    with open_image(source) as view:
        reader = view.reader
        if (image := reader.picture(longest)) is not None:
            image = image.copy()
        elif is_picture(reader):
            in_order = ReadOptions(bands=reader.colours or reader.data_bands, scaled=False)
            options = _AS_STORED if reader.palette is not None else in_order
            picture = View(reader, resolve(options, Preprocessing()), source)
            image = Image.fromarray(picture.preview(view.window, 2 * longest)[0])
        else:
            shape = min(reader.height, 2 * longest), min(reader.width, 2 * longest)
            colours = colours_among(dict(enumerate(view.bands, 1))) or reader.colours
            values, gaps = reader.read(colours or reader.data_bands, view.window, shape)
            known = np.where(False if gaps is None else gaps, np.nan, values)
            image = Image.fromarray(for_display(known))
    image.thumbnail((longest, longest))
    return image


def read_bands(source: object, bands: Bands) -> NDArray[np.float32]:
    """What `Bands.read` gives."""
    count = len(bands.numbers)
    model = Preprocessing(mean=(0.0,) * count, std=(1.0,) * count, bands=bands)
    with open_image(source, resolve(_AS_STORED, model)) as view:
        values = np.array(view.whole().values)
        if np.isnan(values).all():
            raise no_data()
        return values
