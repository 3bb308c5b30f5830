"""Which reader takes a source."""

from pathlib import Path

from ...storage.locations import refuse_url, variable_of
from ..sources import refuse_camera_raw
from .arrays import ArrayReader
from .base import OpenRequest, Reader
from .gdal import GdalReader
from .pillow import PillowReader
from .stacks import open_stack

# Of a source that is no stack, the first that takes it reads it. GDAL gets whatever is left.
READERS: tuple[type[Reader], ...] = (ArrayReader, PillowReader)


def choose_reader(request: OpenRequest) -> Reader:
    if variable_of(request.source):
        return GdalReader.open(request.of_part(Path(request.source)))
    refuse_url(request.source)
    refuse_camera_raw(request.source)
    if (reader := open_stack(request)) is not None:
        return reader
    for kind in READERS:
        if (reader := kind.open(request)) is not None:
            return reader
    return GdalReader.open(request)
