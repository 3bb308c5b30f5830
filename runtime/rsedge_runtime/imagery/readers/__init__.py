"""A reader for each kind of source."""

from contextlib import ExitStack
from pathlib import Path

from ..sources import refuse_camera_raw, refuse_url, variable_of
from .arrays import ArrayReader
from .base import Need, OpenRequest, Reader
from .gdal import GdalReader
from .pillow import PillowReader
from .stacks import open_stack

# Of a source that is no stack, the first that takes it reads it. GDAL gets whatever is left.
READERS: tuple[type[Reader], ...] = (ArrayReader, PillowReader)


def open_reader(source: object, need: Need, resources: ExitStack) -> Reader:
    return _open(OpenRequest(source=source, need=need, resources=resources, opener=_open))


def _open(request: OpenRequest) -> Reader:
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
