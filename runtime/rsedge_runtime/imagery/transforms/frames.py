"""The size of a camera's frames."""

from ... import arguments
from ...errors import RsedgeError
from ..preprocessing import Preprocessing

_MOST_SIDE = 8192


def frame_size_for(model: Preprocessing, value: object) -> tuple[int, ...] | None:
    """The argument `frame_size`, checked."""
    if value is None:
        return None
    size = arguments.several("frame_size", value, arguments.integer)
    if len(size) != 2 or max(size) > _MOST_SIDE:
        raise arguments.wrong("frame_size", value, f"Give two sides of up to {_MOST_SIDE} px.")
    if model.bands or model.grey or model.scaled or model.nodata is not None:
        raise RsedgeError(
            "A camera frame is 8-bit colour with no gaps, and this model is for other imagery. "
            "Leave out `frame_size`."
        )
    return size
