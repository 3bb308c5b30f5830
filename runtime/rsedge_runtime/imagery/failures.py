"""Whatever goes wrong with an image, as an ImageError that names it."""

import logging
import traceback
from collections.abc import Iterator
from contextlib import contextmanager

from PIL import Image, UnidentifiedImageError

from ..errors import ImageError, RsedgeError, first_line
from ..progress import log
from .sources import path_of

MOST_PIXELS = 175_000_000  # just below Pillow's own limit, which a program may have lifted


@contextmanager
def image_errors(source: object) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        raise as_image_error(error, source) from error


def as_image_error(error: Exception, source: object) -> ImageError:
    """Of any error, as decoders raise nearly every built-in type on damaged data."""
    path = error.path if isinstance(error, ImageError) else None
    failure = ImageError(_explain(error), path or path_of(source))
    failure.__cause__ = failure.__context__ = error  # also where it is returned, and not raised
    return failure


def no_data() -> ImageError:
    return ImageError("the image holds no data at all, so it has no class. Leave it out.")


def lightened(error: ImageError) -> ImageError:
    """Without its traceback and causes, whose frames would keep a whole file in memory."""
    if error.__context__ and log.isEnabledFor(logging.DEBUG):
        log.debug("%s", "".join(traceback.format_exception(error)).rstrip())
    cause: BaseException = error
    while cause.__cause__ is not None:
        cause = cause.__cause__
    light = ImageError(error.reason, error.path)
    if isinstance(cause, OSError) and cause.errno:
        light.__cause__ = OSError(cause.errno, cause.strerror, cause.filename)
    return light


def _explain(error: Exception) -> str:
    if isinstance(error, RsedgeError):
        return error.reason if isinstance(error, ImageError) else str(error)
    if isinstance(error, FileNotFoundError):
        return "no such file. Check the path."
    if isinstance(error, OSError) and error.errno:
        return f"can't be opened ({error.strerror}). Check the path and its permissions."
    if isinstance(error, UnidentifiedImageError):
        return "not a JPEG, PNG, TIFF, WebP, BMP or JPEG 2000 image. Convert or remove it."
    if isinstance(error, Image.DecompressionBombError):
        return f"too large: it has over {MOST_PIXELS:,} pixels. Classify it with `rsedge map`."
    return f"the image is damaged ({first_line(error)}). Replace or remove it."
