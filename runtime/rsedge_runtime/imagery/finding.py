"""Which files of a folder are images, and which of those are the bands of one scene."""

import os
import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

from ..errors import ImageError, RsedgeError, join_names
from ..progress import log
from ..storage.archives import ARCHIVE_SUFFIXES
from ..storage.files import is_container, is_file, list_files, open_binary
from ..storage.locations import Stack, variable_of
from ..storage.signatures import CAMERA_RAW_SUFFIXES, SIGNATURES
from .products import BAND_SUFFIXES, METADATA_SUFFIXES

if TYPE_CHECKING:
    from .products.search import Selection


def _suffixes(text: str) -> tuple[str, ...]:
    return tuple(f".{each}" for each in text.split())


MOST_BAND_FILES = 500  # of one scene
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
    r"(.*?)(?<![a-z])(?:b\d{1,2}a?|band_?\d+|red|green|blue|nir|swir\d*|[hv][hv])"
    r"(_\d+m)?\.(?:tiff?|jp2)",
    re.IGNORECASE,
)


def list_images(container: Path, is_raster: Callable[[Path], bool] | None = None) -> list[Path]:
    """Every image below a folder or archive, by name. Imagery that is passed over is named.

    A product or a capture is one image, under the path that opens it. `is_raster` is asked about
    each file whose name doesn't tell.
    """
    return images_among(list(list_files(container)), container, is_raster)


def images_among(
    files: Sequence[Path],
    container: Path,
    is_raster: Callable[[Path], bool] | None = None,
    may_be_empty: bool = False,
) -> list[Path]:
    """As `list_images`, of some of the container's files."""
    if not _may_hold_products(files):
        return _plain_images(files, container, is_raster, may_be_empty)
    from .products.search import is_damaged_download, paths_of, products_among

    products = products_among(files)
    theirs = {file for product in products for file in product.files}
    # These are scenes, so that each gets an error of its own.
    damaged = [file for file in files if file not in theirs and is_damaged_download(file)]
    theirs.update(damaged)
    others = [file for file in files if file not in theirs]
    images = _plain_images(others, container, is_raster, may_be_empty or bool(theirs))
    if not theirs:
        return images
    images += damaged
    return sorted([*images, *paths_of(products, images, container)], key=lambda x: x.parts)


def _may_hold_products(files: Iterable[Path]) -> bool:
    return any(file.name.lower().endswith((*BAND_SUFFIXES, *ARCHIVE_SUFFIXES)) for file in files)


def _plain_images(
    files: Sequence[Path],
    container: Path,
    is_raster: Callable[[Path], bool] | None,
    may_be_empty: bool,
) -> list[Path]:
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


def is_folder(source: object) -> bool:
    """Or an archive, or a folder in one."""
    if not isinstance(source, (str, os.PathLike)):
        return False
    if os.path.isfile(source):  # noqa: PTH113  # it is asked of every image
        return os.fspath(source).lower().endswith(ARCHIVE_SUFFIXES)
    return not is_file(Path(source)) and is_container(Path(source))


def product_at(source: object, is_part: bool = False) -> "Selection | None":
    """The bands of a product that a source stands for. A part of a stack stands only for itself."""
    files = source.files if isinstance(source, Stack) else (source,)
    names = [os.fsdecode(file) for file in files if isinstance(file, (str, os.PathLike))]
    if len(names) < len(files):
        return None
    if is_folder(source):
        from .products.search import only_product

        return only_product(Path(names[0]), IMAGE_SUFFIXES)
    if not names[0].lower().endswith((*BAND_SUFFIXES, *METADATA_SUFFIXES)):
        return None
    from .products.search import select

    return select(list(map(Path, names)), may_be_whole=len(names) == 1 and not is_part)


def is_product(path: Path) -> bool:
    """Whether it stands for a whole product or capture."""
    selection = product_at(path)
    return selection is not None and selection.is_whole


def as_products(paths: Sequence[Path]) -> list[Path]:
    """Of paths that a shell listed: a product's files give way to the one that stands for all."""
    if len(paths) == 1 or not _may_hold_products(paths):
        return list(paths)
    from .products.search import files_beside_anchors

    dropped = files_beside_anchors(paths)
    return [path for path in paths if path not in dropped]


def without_twins(scenes: Sequence[Path], keep_photos: bool) -> list[Path]:
    """Of a drone's capture and the colour photo that was taken with it, one stays."""
    if not _may_hold_products(scenes):
        return list(scenes)
    from .products.search import captures_with_photos

    twins = captures_with_photos(scenes)
    dropped = set(twins if keep_photos else twins.values())
    return [scene for scene in scenes if scene not in dropped]


def scene_files(source: Path) -> list[Path]:
    """Those that decide its pixels. A product's metadata and mask are among them."""
    if variable := variable_of(source):
        return [source, variable.file]  # as it matters which variable it is
    if selection := product_at(source):
        return [*selection.files, *selection.delivery.side_files]
    return band_files(source) if is_folder(source) else [source]


def may_be_band(image: Path) -> bool:
    """False only for a file that is sure to hold several bands, as a chip does."""
    from .products.metadata import band_count

    return (band_count(image) or 1) == 1


def scene_folders(images: Iterable[Path]) -> list[Path]:
    """For `stack`: each folder that holds images is one scene. Products are scenes already."""
    products = {image: is_product(image) for image in images}
    mixed = {x.parent for x, is_one in products.items() if is_one and not is_folder(x)}
    scenes = (x if is_one or x.parent in mixed else x.parent for x, is_one in products.items())
    return list(dict.fromkeys(scenes))


def band_files(folder: Path) -> list[Path]:
    """The images in the folder itself, in the order of their names."""
    files = (
        x for x in list_files(folder) if x.parent == folder and x.suffix.lower() in IMAGE_SUFFIXES
    )
    return sorted(files, key=lambda file: natural_order(file.stem))


def natural_order(name: str) -> list[tuple[int, str]]:
    """B2 comes before B10, and B8A between B08 and B09."""
    return [(int(x), "") if x.isdecimal() else (-1, x) for x in re.split(r"(\d+)", name.lower())]


def named_as_bands(images: Iterable[Path]) -> list[list[Path]]:
    """The groups of files that differ by a band's name alone."""
    groups = defaultdict(list)
    for image in images:
        if found := _BAND_NAME.fullmatch(image.name):
            groups[image.parent, found[1]].append(image)
    return [group for group in groups.values() if len(group) > 1]


def possible_bands(images: Iterable[Path]) -> list[Path]:
    """Those that are worth a closer look, as a file or two of their folder have one band."""
    folders = defaultdict(list)
    for image in images:
        if image.name.lower().endswith(BAND_SUFFIXES):
            folders[image.parent].append(image)
    found = []
    for files in folders.values():
        groups = [files] if len(files) <= MOST_BAND_FILES else named_as_bands(files)
        for group in groups:
            if len(group) > 1 and any(map(may_be_band, (group[0], group[len(group) // 2]))):
                found += group
    return found


def refusals_of(groups: Iterable[Sequence[Path]]) -> dict[Path, ImageError]:
    """For each file of some bands, which a model would otherwise take for a grey picture."""
    return {
        file: ImageError(
            f"{join_names((x.name for x in group), 4)} look like the bands of one scene. For that "
            "scene, add `stack=True`; for each as a grey scene, add `bands=1`.",
            str(file),
        )
        for group in groups
        for file in group
    }


def warn_of_bands(images: Sequence[Path]) -> None:
    if groups := named_as_bands(images):
        log.warning(
            "%s in %s are taken as separate scenes. If they are bands of one, add `stack=True`.",
            join_names((file.name for file in groups[0]), 4),
            groups[0][0].parent,
        )
