"""A reader for each kind of source."""

from ..sources import refuse_camera_raw, refuse_url
from .arrays import ArrayReader
from .base import OpenRequest, Reader
from .gdal import GdalReader
from .pillow import PillowReader
from .stacks import StackReader

# The first that takes a source reads it. GDAL gets whatever is left.
READERS: tuple[type[Reader], ...] = (ArrayReader, StackReader, PillowReader)


def open_reader(request: OpenRequest) -> Reader:
    refuse_url(request.source)
    refuse_camera_raw(request.source)
    for kind in READERS:
        if (reader := kind.open(request)) is not None:
            return reader
    return GdalReader.open(request)
