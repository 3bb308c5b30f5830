"""A reader for each kind of source."""

from contextlib import ExitStack

from .base import Need, OpenRequest, Reader


def open_reader(source: object, need: Need, resources: ExitStack) -> Reader:
    from .choosing import choose_reader  # a plain JPEG file needs none of the readers

    request = OpenRequest(source=source, need=need, resources=resources, opener=choose_reader)
    return choose_reader(request)
