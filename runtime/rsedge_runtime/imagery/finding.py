"""Which files of a folder are images, and which of those are the bands of one scene."""

import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from pathlib import Path

from ..errors import RsedgeError, join_names
from ..progress import log
from ..storage.files import list_files, open_binary
from .sources import CAMERA_RAW_SUFFIXES, SIGNATURES


def _suffixes(text: str) -> tuple[str, ...]:
    return tuple(f".{each}" for each in text.split())


IMAGE_SUFFIXES = _suffixes(
    "jpg jpeg jpe jfif mpo png tif tiff gtif gtiff geotiff btf tf8 webp avif bmp ppm pgm pnm "
    "jp2 j2k j2c jpf jpx img ntf nitf bil bip bsq pix ers rst sdat kea"
)
VIDEO_SUFFIXES = _suffixes(
    "mp4 m4v mov 3gp mkv webm ts mts m2ts m2t avi mpg mpeg flv wmv asf mxf ivf lrf lrv insv "
    "h264 264 avc h265 265 hevc m2v obu mjpeg mjpg"
)
# Scenes for certain, but few readers take them, so a converted copy often lies beside one.
_UNUSUAL = (*CAMERA_RAW_SUFFIXES, *_suffixes("heic heif jxl ecw sid"))
# These may hold scenes, or anything else.
_DOUBTFUL = _suffixes(
    "vrt gpkg mbtiles nc nc4 hdf hdf5 h5 he5 asc adf grd grb grb2 grib grib2 hgt dem mrf "
    "raw gif psd exr tga npy npz zip tar tgz gz bz2 xz 7z rar"
)
# Side files, tables and documents.
_OTHERS = _suffixes(
    "ovr msk aux rrd hdr prj tfw tifw jgw jpgw pgw pngw j2w wld qml qgs qgz rpb imd til sta stx "
    "shp shx dbf cpg sbn sbx qix geojson kml kmz gml gpx txt csv tsv json jsonl xml xsd yaml yml "
    "md pdf html htm css js log ini db py ipynb srt ass mrk thm scr xmp safetensors onnx"
)
_REMEDY = "Give such a file by its own name, or convert it to TIFF or JPEG."
_BAND_NAME = re.compile(
    r"(.*?)(?<![a-z])(?:b\d{1,2}a?|band_?\d+|red|green|blue|nir|swir\d*)(_\d+m)?\.(?:tiff?|jp2)",
    re.IGNORECASE,
)


def list_images(container: Path, is_raster: Callable[[Path], bool] | None = None) -> list[Path]:
    """Every image below a folder or archive, by name. Imagery that is passed over is named.

    `is_raster` is asked about each file whose name doesn't tell.
    """
    return images_among(list(list_files(container)), container, is_raster)


def images_among(
    files: Sequence[Path],
    container: Path,
    is_raster: Callable[[Path], bool] | None = None,
    may_be_empty: bool = False,
) -> list[Path]:
    """As `list_images`, of some of the container's files."""
    suffixed = [(file, file.suffix.lower()) for file in files]
    headers = {file.with_suffix("") for file, suffix in suffixed if suffix == ".hdr"}
    twins = _with_converted_copies([x for x, suffix in suffixed if suffix in _UNUSUAL], files)
    images = []
    passed_over = []
    for file, suffix in suffixed:
        if suffix in IMAGE_SUFFIXES:
            images.append(file)
        elif file in twins:
            log.debug("Leaving out %s, as an image of its name is there too.", file)
        elif suffix in _UNUSUAL:
            images.append(file)
        elif suffix in _OTHERS:
            continue
        elif headers & {file, file.with_suffix("")} or (is_raster and is_raster(file)):
            images.append(file)
        elif suffix in _DOUBTFUL or suffix in VIDEO_SUFFIXES:
            passed_over.append(file)
        elif _starts_like_a_picture(file):
            # Another ending marks a backup.
            (passed_over if suffix else images).append(file)
    if not images and not may_be_empty:
        raise RsedgeError(_no_images(container, passed_over))
    if passed_over:
        log.warning("Passing over %s in %s. %s", _names(passed_over, container), container, _REMEDY)
    return images


def _with_converted_copies(unusual: Sequence[Path], files: Sequence[Path]) -> set[Path]:
    """Those for which an image among the `files` stands, as a.JPG does for a.DNG."""
    if not unusual:
        return set()
    stems = {(x.parent, x.stem.lower()) for x in files if x.suffix.lower() in IMAGE_SUFFIXES}
    return {file for file in unusual if (file.parent, file.stem.lower()) in stems}


def _no_images(container: Path, passed_over: Sequence[Path]) -> str:
    if not passed_over:
        return (
            f"{container} holds no images, such as JPEG, PNG or TIFF files. "
            "Give the folder or archive that your scenes are in."
        )
    has_videos = any(file.suffix.lower() in VIDEO_SUFFIXES for file in passed_over)
    remedy = "Videos are for `rsedge predict`, without `stack`." if has_videos else _REMEDY
    return (
        f"{container} holds only files that are not taken as images from a folder: "
        f"{_names(passed_over, container)}. {remedy}"
    )


def _names(files: Iterable[Path], container: Path) -> str:
    return join_names(file.relative_to(container) for file in files)


def _starts_like_a_picture(file: Path) -> bool:
    if file.exists() and not file.is_file():  # a pipe would never answer
        return False
    with suppress(OSError, RsedgeError), open_binary(file) as content:
        start = content.read(12)
        if start.startswith(b"RIFF"):  # as sounds and videos do too
            return start.endswith(b"WEBP")
        return start.startswith(SIGNATURES)
    return False


def scene_folders(images: Iterable[Path]) -> list[Path]:
    """For `stack`: each folder that holds images is one scene."""
    return list(dict.fromkeys(image.parent for image in images))


def band_files(folder: Path) -> list[Path]:
    """The images in the folder itself. B2 comes before B10, and B8A between B08 and B09."""
    files = (x for x in list_files(folder) if x.suffix.lower() in IMAGE_SUFFIXES)
    return sorted((file for file in files if file.parent == folder), key=_natural)


def _natural(file: Path) -> list[tuple[int, str]]:
    return [
        (int(x), "") if x.isdecimal() else (-1, x) for x in re.split(r"(\d+)", file.stem.lower())
    ]


def named_as_bands(images: Iterable[Path]) -> list[list[Path]]:
    """The groups of files that differ by a band's name alone."""
    groups = defaultdict(list)
    for image in images:
        if found := _BAND_NAME.fullmatch(image.name):
            groups[image.parent, found[1]].append(image)
    return [group for group in groups.values() if len(group) > 1]


def warn_of_bands(images: Sequence[Path]) -> None:
    if groups := named_as_bands(images):
        log.warning(
            "%s in %s are taken as separate scenes. If they are bands of one, add `stack=True`.",
            join_names((file.name for file in groups[0]), 4),
            groups[0][0].parent,
        )
