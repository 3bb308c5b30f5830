"""A photo's camera from its tags, also after the photo has been resized.

A length in pixels holds for the size that the camera wrote, and an editor may or may not have kept
that size in the tags. So each is checked against a measure that no resize changes.
"""

import math
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

from PIL.ExifTags import Base

from ..camera import Camera
from ..geotag import Size
from .xmp import Xmp

_MM_PER_UNIT = {2: 25.4, 3: 10.0, 4: 1.0, 5: 0.001}
_MOST_DISAGREEMENT = 1.15  # an equivalent focal length is rounded, and makers define it loosely
_SHAPE_SLACK = 0.01
_LEAST_SENSOR_MM = 4.0
_FOCAL_RANGE = 0.1, 500  # in widths of the picture
# Their sensors are 3:2, so that a 4:3 photo leaves out the sides.
_WIDE_SENSORS = ("FC6310", "FC6510", "FC6540", "FC3411", "L1D-20c", "XT705", "ZenmuseP1")


class UnknownLensError(Exception):
    """Why the tags' focal length is not this picture's."""


def number(tags: Mapping[int, Any], tag: int) -> float | None:
    with suppress(TypeError, ValueError, ZeroDivisionError):
        if math.isfinite(value := float(tags.get(tag))):  # type: ignore[arg-type]
            return value
    return None


def _positive(tags: Mapping[int, Any], tag: int) -> float | None:
    value = number(tags, tag)
    return value if value is not None and value > 0 else None


def tagged_size(tags: Mapping[int, Any], size: Size) -> tuple[float, float]:
    width = _positive(tags, Base.ExifImageWidth)
    height = _positive(tags, Base.ExifImageHeight)
    return (width, height) if width and height else size


def has_shape(size: Size, other: tuple[float, float]) -> bool:
    """Whether it is that one resized, and perhaps turned."""
    shape = max(size) / min(size) * min(other) / max(other)
    return abs(shape - 1) <= _SHAPE_SLACK + 1 / min(size)


def read_camera(tags: Mapping[int, Any], xmp: Xmp, model: str, size: Size) -> Camera | None:
    """For the picture as it is stored. None if the tags say nothing of it."""
    if xmp.text("camera:ModelType").lower() == "fisheye":
        raise UnknownLensError("its lens is a fisheye")
    if (_positive(tags, Base.DigitalZoomRatio) or 1) > 1 + _SHAPE_SLACK:
        raise UnknownLensError("its focal length may or may not include its digital zoom")
    wide = max(size), min(size)
    rough = _equivalent(tags, model, wide) or _by_principal_point(tags, xmp, wide)
    exact = [*_dji(tags, xmp, wide), *_by_focal_plane(tags, xmp, wide, rough is not None)]
    camera = next((each for each in exact if rough is None or _agree(each, rough)), None)
    if camera is None and rough is not None:
        camera = replace(rough, distortion=exact[0].distortion) if exact else rough
    if camera is None or not _FOCAL_RANGE[0] < min(camera.focal) / wide[0] < _FOCAL_RANGE[1]:
        return None
    if size == wide:
        return camera
    # Nothing says which way it was turned, so only what is symmetric holds.
    k1, k2, _, _, k3 = camera.distortion
    return replace(Camera.pinhole(*size, camera.focal[0]), distortion=(k1, k2, 0.0, 0.0, k3))


def _agree(first: Camera, second: Camera) -> bool:
    return 1 / _MOST_DISAGREEMENT < first.focal[0] / second.focal[0] < _MOST_DISAGREEMENT


def _equivalent(tags: Mapping[int, Any], model: str, size: Size) -> Camera | None:
    if (millimetres := _positive(tags, Base.FocalLengthIn35mmFilm)) is None:
        return None
    if model.startswith(_WIDE_SENSORS):
        return Camera.pinhole(*size, millimetres * max(size[0] / 36, size[1] / 24))
    return Camera.of_35mm(*size, millimetres)


def _millimetres(tags: Mapping[int, Any], xmp: Xmp) -> float | None:
    is_in_mm = xmp.text("PerspectiveFocalLengthUnits") in ("", "mm")
    calibrated = xmp.number("PerspectiveFocalLength") if is_in_mm else None
    return calibrated or _positive(tags, Base.FocalLength)


def _pix4d_distortion(xmp: Xmp) -> tuple[float, ...]:
    if len(found := xmp.numbers("PerspectiveDistortion")) != 5:
        return (0.0,) * 5
    k1, k2, k3, p1, p2 = found
    return k1, k2, p1, p2, k3


def _by_principal_point(tags: Mapping[int, Any], xmp: Xmp, size: Size) -> Camera | None:
    """It is given in millimetres, and lies near the middle of the sensor."""
    principal = xmp.numbers("PrincipalPoint")
    millimetres = _millimetres(tags, xmp)
    if len(principal) != 2 or principal[0] <= 0 or millimetres is None:
        return None
    camera = Camera.pinhole(*size, millimetres * size[0] / (2 * principal[0]))
    return replace(camera, distortion=_pix4d_distortion(xmp))


def _dji(tags: Mapping[int, Any], xmp: Xmp, size: Size) -> Iterator[Camera]:
    """The factory's calibration: fx, fy, the principal point from the centre, and distortion."""
    data = xmp.numbers("DewarpData")
    if len(data) != 9:
        focal = xmp.number("CalibratedFocalLength") or 0
        data = [focal, focal, *[0.0] * 7]
    if min(data[:2]) <= 0:
        return
    if xmp.number("DewarpFlag"):  # the camera has undone the distortion
        data[2:] = [0.0] * 7
    x, y = (xmp.number(f"CalibratedOpticalCenter{axis}") or 0 for axis in "XY")
    width = 2 * x if min(x, y) > 0 and has_shape(size, (x, y)) else max(tagged_size(tags, size))
    across, down, right, below = (length * size[0] / width for length in data[:4])
    yield Camera(
        width=size[0],
        height=size[1],
        focal=(across, down),
        principal=(size[0] / 2 + right, size[1] / 2 + below),
        distortion=tuple(data[4:]),
    )


def _by_focal_plane(
    tags: Mapping[int, Any], xmp: Xmp, size: Size, is_checked: bool
) -> Iterator[Camera]:
    millimetres = _millimetres(tags, xmp)
    resolution = _positive(tags, Base.FocalPlaneXResolution)
    unit = _MM_PER_UNIT.get(int(number(tags, Base.FocalPlaneResolutionUnit) or 2))
    if millimetres is None or resolution is None or unit is None:
        return
    sensor = max(tagged_size(tags, size)) * unit / resolution
    # Canon writes the pixels over the sensor's width, both times 1,000.
    pixels = getattr(tags[Base.FocalPlaneXResolution], "numerator", 0)
    width = getattr(tags[Base.FocalPlaneXResolution], "denominator", 0)
    is_canons = str(tags.get(Base.Make)).startswith("Canon") and pixels % 1000 == 0
    if is_canons and pixels > 1000 * max(tagged_size(tags, size)):
        sensor = width * unit / 1000
    if sensor < _LEAST_SENSOR_MM and not is_checked:
        raise UnknownLensError("it was resized, and its tags have lost the sensor's size")
    camera = Camera.pinhole(*size, millimetres * size[0] / sensor)
    if len(principal := xmp.numbers("PrincipalPoint")) == 2:
        x, y = (length * size[0] / sensor for length in principal)
        if math.dist((x, y), camera.principal) < size[0] / 10:
            camera = replace(camera, principal=(x, y))
    yield replace(camera, distortion=_pix4d_distortion(xmp))
