"""The variables of a netCDF or HDF5 file, as the bands of one scene."""

import os
import re
from pathlib import Path

from ....errors import ImageError, join_names
from ....extras import require
from ....storage.files import is_file
from ....storage.locations import Variable, variable_of
from ...finding import MOST_BAND_FILES, natural_order
from ..base import OpenRequest, Reader
from ..gdal import GdalReader, subdatasets
from ..gdal_errors import explained
from .stack import StackReader

# Coordinates and quality bands, by a word in their names.
_NO_IMAGERY = re.compile(
    r"(?<![a-z])(?:lat|lon|latitude|longitude|bnds|bounds|qa|qc|scl|quality|flags?|f?mask)"
    r"(?![a-z])",
    re.IGNORECASE,
)


def open_variables(request: OpenRequest) -> Reader | None:
    """None for a file with one variable, which GDAL reads as any raster."""
    if not isinstance(request.source, (str, os.PathLike)):
        return None
    if not is_file(file := Path(request.source)):
        return None
    require("A netCDF or HDF file", "geo", also=("pyproj",))
    from ..gdal_access import open_dataset

    with explained(file), open_dataset(file) as dataset:
        found = [] if dataset.count else [variable_of(x) for x in subdatasets(dataset)]
    variables = [Variable(each.driver, file, each.name) for each in found if each]
    if not variables:
        return None
    chosen = [x for x in variables if not _NO_IMAGERY.search(x.name.rpartition("/")[2])]
    chosen.sort(key=lambda each: natural_order(each.name))
    if not 0 < len(chosen) <= MOST_BAND_FILES:
        raise _choice_needed(variables)
    parts = [GdalReader.open(request.of_part(each.path)) for each in chosen]
    if len(parts) == 1:
        return parts[0]
    if {(x.count, x.height, x.width) for x in parts} != {(1, parts[0].height, parts[0].width)}:
        raise _choice_needed(variables)
    stack = StackReader([(part, 1) for part in parts])
    # GDAL writes a raster's bands as Band1, Band2 and so on, which are no names.
    stack.is_ordered = not any(band.name for band in stack.bands or ())
    stack.require_same_ground({x: str(y.path) for x, y in zip(parts, chosen, strict=True)})
    return stack


def _choice_needed(variables: list[Variable]) -> ImageError:
    names = join_names((each.name for each in variables), 24)
    return ImageError(
        f"its variables are not the bands of one scene: {names}. Give one as in "
        f"{variables[0].path}, or several such with `stack=True`."
    )
