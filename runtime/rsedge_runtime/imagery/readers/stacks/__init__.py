"""Scenes whose bands are stored apart: in files of their own, or as variables of one file.

Each kind is imported only for a source of that kind, as `predict` has to start quickly.
"""

from ....storage.locations import Stack
from ...finding import is_folder, product_at
from ...sources import path_of
from ..base import OpenRequest, Reader

_WITH_VARIABLES = (".nc", ".nc4", ".cdf", ".h5", ".hdf5", ".he5", ".hdf")


def open_stack(request: OpenRequest) -> Reader | None:
    """None if the source is no such scene."""
    source = request.source
    reader: Reader | None = None
    if selection := product_at(source, request.is_part):
        from .product import open_product

        reader = open_product(selection, request)
    elif isinstance(source, Stack) or is_folder(source):
        from .stack import StackReader

        reader = StackReader.open(request)
    elif (path_of(source) or "").lower().endswith(_WITH_VARIABLES):
        from .variables import open_variables

        reader = open_variables(request)
    if reader is not None and not request.is_part:
        from ..gdal_access import cache_for

        request.resources.enter_context(cache_for(reader.block_row_bytes))
    return reader
