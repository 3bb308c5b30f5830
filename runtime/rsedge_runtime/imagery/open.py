"""Opening one image: whole and within the size limits, by windows, or for a person to look at."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import numpy as np
from PIL import Image

from ..errors import ImageError
from .failures import MOST_PIXELS, reading
from .input_checks import InputChecks
from .readers import open_reader
from .readers.base import Need, OpenRequest, Reader
from .transforms.rendering import for_display
from .view import Reading, View

_MOST_VALUES = 500_000_000


@contextmanager
def open_whole(source: object, need: Need = Need.BANDS) -> Iterator[Reader]:
    """Whatever goes wrong in the block becomes an ImageError with the source's path."""
    with reading(source), ExitStack() as resources:
        reader = open_reader(OpenRequest(source, need, resources))
        if (pixels := reader.height * reader.width) > MOST_PIXELS:
            raise Image.DecompressionBombError
        if pixels * reader.count > _MOST_VALUES and reader.count > 4:
            raise ImageError(
                f"too large: it has over {_MOST_VALUES:,} values. Classify it with `rsedge map`."
            )
        yield reader


@contextmanager
def open_raster(source: object) -> Iterator[Reader]:
    """To be read by windows, whatever its size. An ImageError in the block gets its name."""
    try:
        with ExitStack() as resources:
            with reading(source):
                reader = open_reader(OpenRequest(source, Need.WINDOWS, resources))
            yield reader
    except ImageError as error:
        raise ImageError(error.reason, error.path or str(source)) from error


@contextmanager
def open_image(source: object, how: Reading, doubts: InputChecks) -> Iterator[View]:
    with open_whole(source, Need.COLOURS if how.takes_colours else Need.BANDS) as reader:
        yield View(reader, how, doubts, source)


def is_picture(reader: Reader) -> bool:
    """Whether it is 8-bit grey or colour, with no further band but alpha."""
    return reader.dtype == np.uint8 and len(reader.data_bands) == (3 if reader.colours else 1)


def thumbnail(source: object, longest: int) -> Image.Image:
    """A small colour picture of any imagery."""
    with open_whole(source) as reader:
        window = (0, reader.height), (0, reader.width)
        if (image := reader.picture(longest)) is not None:
            image = image.copy()
        elif is_picture(reader):
            view = View(reader, Reading(), InputChecks(), source)
            image = Image.fromarray(view.preview(window, 2 * longest)[0])
        else:
            shape = min(reader.height, 2 * longest), min(reader.width, 2 * longest)
            values, gaps = reader.read(reader.colours or reader.data_bands, window, shape)
            known = np.where(False if gaps is None else gaps, np.nan, values)
            image = Image.fromarray(for_display(known))
    image.thumbnail((longest, longest))
    return image
