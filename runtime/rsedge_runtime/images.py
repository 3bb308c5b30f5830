"""Decoding: whatever holds a picture becomes an upright 8-bit RGB image, or an ImageError."""

import io
import os
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from PIL import Image, ImageOps, UnidentifiedImageError

from .errors import ImageError, RsedgeError, first_line
from .files import open_binary

ImageSource: TypeAlias = str | os.PathLike[str] | bytes | Image.Image | NDArray[Any]

_ORIENTATION, _BITS_PER_SAMPLE = 0x0112, 0x0102


def path_of(source: object) -> str | None:
    return os.fspath(source) if isinstance(source, (str, os.PathLike)) else None


def decode(source: ImageSource) -> Image.Image:
    """The source as RGB. Grey is repeated, alpha is dropped, EXIF rotation is applied."""
    path = path_of(source)
    try:
        if path is not None:
            with open_binary(Path(path)) as file:
                return _to_rgb(Image.open(file))
        if isinstance(source, (bytes, bytearray, memoryview)):
            return _to_rgb(Image.open(io.BytesIO(source)))
        if isinstance(source, np.ndarray):
            return _from_array(source)
        if isinstance(source, Image.Image):
            return _to_rgb(source)
    except Exception as error:  # decoders raise nearly every built-in type on damaged data
        raise ImageError(_explain(error), path) from error
    raise ImageError(
        f"A {type(source).__name__} is not an image. Pass a path, the bytes of an image file, "
        "a PIL image or an HxWxC uint8 array; for several images, call predict_many."
    )


def snapshot(source: ImageSource) -> ImageSource | ImageError:
    """A source that stays the same when a camera reuses its buffer or a video moves on."""
    if isinstance(source, np.ndarray):
        return source.copy()
    if isinstance(source, (bytearray, memoryview)):
        return bytes(source)
    if isinstance(source, Image.Image):
        try:
            return np.asarray(decode(source))
        except ImageError as error:
            return error
    return source


def _to_rgb(image: Image.Image) -> Image.Image:
    if _is_deep(image):
        raise ImageError(
            "the image has more than 8 bits a band, and the model takes 8-bit RGB. "
            "Scale it to 0..255, in the same way for training and prediction."
        )
    if 0 in image.size:
        raise ImageError("the image has no pixels. Check how it was cropped.")
    image.load()
    if image.getexif().get(_ORIENTATION, 1) != 1:
        image = ImageOps.exif_transpose(image)
    if image.mode == "P" and "transparency" in image.info:
        image = image.convert("RGBA")
    return image if image.mode == "RGB" else image.convert("RGB")


def _is_deep(image: Image.Image) -> bool:
    """Pillow cuts 16-bit colour to its high byte and calls it RGB, so the mode doesn't tell."""
    if image.mode.startswith(("I", "F")):
        return True
    if image.format == "TIFF":
        return bool(np.max(image.getexif().get(_BITS_PER_SAMPLE, 8)) > 8)
    if image.format == "PNG":
        return any(";16" in str(tile[3]) for tile in getattr(image, "tile", None) or ())
    if image.format == "JPEG2000" and (file := getattr(image, "fp", None)):
        file.seek(0)
        header = file.read(65536)
        size_marker = header.find(b"\xff\x4f\xff\x51")  # its byte 42 is the first band's depth - 1
        return bool(size_marker >= 0 and header[size_marker + 42] & 0x7F >= 8)
    return False


def _from_array(array: NDArray[Any]) -> Image.Image:
    if array.dtype != np.uint8:
        raise ImageError(
            f"The array is {array.dtype}, and this model takes uint8. "
            "Scale it to 0..255 and convert it with .astype('uint8')."
        )
    if array.ndim == 3 and array.shape[2] == 1:
        array = array[:, :, 0]
    if array.size == 0 or not (array.ndim == 2 or (array.ndim == 3 and array.shape[2] in (3, 4))):
        raise ImageError(
            f"The array has shape {array.shape}. Pass one image as height x width x 3 (RGB); "
            "if the bands come first, use array.transpose(1, 2, 0)."
        )
    return _to_rgb(Image.fromarray(array))


def _explain(error: Exception) -> str:
    if isinstance(error, RsedgeError):
        return str(error)
    if isinstance(error, FileNotFoundError):
        return "no such file. Check the path."
    if isinstance(error, OSError) and error.errno:
        return f"can't be opened ({error.strerror}). Check the path and its permissions."
    if isinstance(error, UnidentifiedImageError):
        return "not an 8-bit JPEG, PNG, TIFF, WebP, BMP or JPEG 2000 image. Convert or remove it."
    if isinstance(error, Image.DecompressionBombError):
        return f"too large ({first_line(error)}). Cut it into tiles."
    return f"the image is damaged ({first_line(error)}). Replace or remove it."
