"""A reader for each kind of source."""

from contextlib import ExitStack

from ..sources import refuse_camera_raw, refuse_url
from .arrays import ArrayReader
from .base import Need, OpenRequest, Reader
from .gdal import GdalReader
from .pillow import PillowReader
from .stacks import StackReader

# The first that takes a source reads it. GDAL gets whatever is left.
READERS: tuple[type[Reader], ...] = (ArrayReader, StackReader, PillowReader)


def open_reader(source: object, need: Need, resources: ExitStack) -> Reader:
    refuse_url(source)
    refuse_camera_raw(source)
    request = OpenRequest(source=source, need=need, resources=resources, open_part=open_reader)
    for kind in READERS:
        if (reader := kind.open(request)) is not None:
            return reader
    return GdalReader.open(request)
