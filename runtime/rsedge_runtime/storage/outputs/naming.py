"""What an output's name says of its format."""

import os
from collections.abc import Collection
from pathlib import Path

from ... import arguments
from ...errors import RsedgeError

# Any other ending, such as .txt, .log or that of a temporary file, promises nothing.
_FORMATS = frozenset(
    """
    csv tsv tab psv json jsonl ndjson geojson geojsonl topojson xml yaml yml toml ini html htm xhtml
    md rst tex rtf pdf ps eps doc docx odt ppt pptx xls xlsx xlsm ods ipynb
    parquet geoparquet feather arrow avro orc db sqlite sqlite3 sql h5 hdf hdf5 nc mat npy npz zarr
    pkl pickle gpkg shp dbf fgb gml kml kmz gpx dxf vrt mbtiles pmtiles img asc cog
    tif tiff geotiff jpg jpeg jp2 j2k png webp bmp gif svg avif heic mp4 avi mov mkv
    zip gz tgz bz2 xz zst lz4 7z rar tar onnx engine plan trt pt pth pt2 ckpt safetensors tflite
    """.split()  # noqa: SIM905
)


def named_format(target: Path) -> str | None:
    """The format that the name promises, in lower case and without its dot."""
    return form if (form := target.suffix[1:].lower()) in _FORMATS else None


def require_format(target: Path, formats: Collection[str], content: str) -> None:
    """Raise if the name promises another format. `content` says what would be written."""
    if (form := named_format(target)) is not None and form not in formats:
        endings = ", ".join(f".{each}" for each in formats)
        raise RsedgeError(
            f"{target} is named as a .{form} file, but {content}. "
            + (f"End the name in {endings}." if formats else f"Leave out the ending .{form}.")
        )


def require_folder_name(target: Path, content: str) -> None:
    if not target.exists():
        require_format(target, (), content)


def names_a_folder(target: str | os.PathLike[str]) -> bool:
    """Whether it ends in a separator, which `Path` would drop."""
    return os.fspath(target).endswith(("/", os.sep, "/."))


def file_name(name: str, value: object) -> Path:
    """The argument `name`, as the path of an output file."""
    target = arguments.path(name, value)
    if isinstance(value, str) and names_a_folder(value):
        raise RsedgeError(f"{value} is the name of a folder. Give the name of a file.")
    return target
