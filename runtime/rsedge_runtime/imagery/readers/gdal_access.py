"""Opening GDAL's datasets: on disk, in an archive, in memory or on a web server."""

import os
import warnings
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from pathlib import Path
from typing import Any

import rasterio

from ...storage.archives import open_archive, split_at_archive
from ...storage.locations import Address, variable_of
from .gdal_errors import filter_logs

_CACHE_BYTES = 96 * 2**20  # GDAL's own default is 5% of the machine's memory
_MOST_CACHE_BYTES = 512 * 2**20
_LOCAL = {
    "GDAL_ERROR_ON_LIBJPEG_WARNING": True,  # or a torn JPEG would end in grey
    "CPL_VSIL_GZIP_WRITE_PROPERTIES": False,  # a file beside the user's archive
}
_REMOTE = {"GDAL_DISABLE_READDIR_ON_OPEN": "EMPTY_DIR"}  # no requests for side files
# For every file, as a VRT may refer to a server. The environment has the last word.
_HTTP = {
    "CPL_VSIL_CURL_NON_CACHED": "/vsicurl/",  # the file may change, and a failure pass
    "GDAL_HTTP_CONNECTTIMEOUT": 30,
    "GDAL_HTTP_LOW_SPEED_LIMIT": 1,
    "GDAL_HTTP_LOW_SPEED_TIME": 60,
    "GDAL_HTTP_MAX_RETRY": 4,  # on 429, 500, 502, 503 and 504
    "GDAL_HTTP_RETRY_DELAY": "0.5",  # seconds at first, and then at least twice as long each time
}

filter_logs()


@contextmanager
def open_dataset(
    source: Path | Address, driver: str | None = None, windows: bool = False
) -> Iterator[Any]:
    _allow_pixel_coordinates()
    settings: dict[str, Any] = _LOCAL | ({"GDAL_CACHEMAX": _CACHE_BYTES} if windows else {})
    settings |= {key: value for key, value in _HTTP.items() if key not in os.environ}
    name: Path | str
    if isinstance(source, Address):
        name = f"/vsicurl/{source.url}"
        driver = "GTiff"
        settings = settings | _REMOTE
    elif variable := variable_of(source):
        root = "//" if variable.driver == "HDF5" else "/" if "/" in variable.name else ""
        name = f'{variable.driver}:"{_local_name(variable.file)}":{root}{variable.name}'
    else:
        name = _local_name(source)
    with rasterio.Env(**settings), rasterio.open(name, driver=driver) as dataset:
        yield dataset


def _local_name(file: Path) -> Path | str:
    if not file.is_file() and (found := split_at_archive(file.absolute())):
        return open_archive(found[0]).gdal_name(*found)
    return file.absolute()


def cache_for(block_row_bytes: int) -> AbstractContextManager[object]:
    """Sentinel-2's 13 bands have more than the usual cache in one row of their blocks."""
    needed = min(block_row_bytes * 5 // 4, _MOST_CACHE_BYTES)
    return rasterio.Env(GDAL_CACHEMAX=needed) if needed > _CACHE_BYTES else nullcontext()


@contextmanager
def open_content(content: bytes, driver: str | None) -> Iterator[Any]:
    _allow_pixel_coordinates()
    with (
        rasterio.Env(**_LOCAL),
        rasterio.MemoryFile(content) as file,
        file.open(driver=driver) as dataset,
    ):
        yield dataset


def _allow_pixel_coordinates() -> None:
    # Not in `catch_warnings`, which other threads would undo.
    warnings.filterwarnings("ignore", category=rasterio.errors.NotGeoreferencedWarning)
    warnings.filterwarnings("ignore", category=rasterio.errors.NodataShadowWarning)
