"""Which of some files make up products, and under which path each product goes."""

import os
import re
from collections import Counter
from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from ...errors import RsedgeError
from ...progress import log
from ...storage.archives import ARCHIVE_SUFFIXES
from ...storage.files import holder_of, list_files
from . import BAND_SUFFIXES, METADATA_SUFFIXES
from .cameras.capture import Capture
from .cameras.dji import Mavic3, Phantom4
from .cameras.micasense import MicaSense
from .cameras.parrot import Sequoia
from .landsat import Landsat
from .planetscope import PlanetScope
from .product import Delivery
from .sentinel2 import LooseSentinel2, Sentinel2

MAKERS: tuple[type[Delivery], ...] = (
    Landsat,
    Sentinel2,
    LooseSentinel2,
    PlanetScope,
    MicaSense,
    Sequoia,
    Phantom4,
    Mavic3,
)
_DOWNLOAD = re.compile(r"L[COTEM]0\d_|S2[A-D]_MSIL")


@dataclass(frozen=True)
class Selection:
    """The bands of a delivery that a source stands for."""

    delivery: Delivery
    files: Sequence[Path]
    is_whole: bool = True  # and not files that somebody picked


@dataclass(frozen=True)
class Found:
    """A product among some files."""

    selection: Selection
    anchor: Path
    files: Collection[Path]  # those of them that are its own, or the archive that it is in


def absolute(path: Path) -> Path:
    """Links stay, as a product's files may each lead elsewhere."""
    return Path(os.path.abspath(path))  # noqa: PTH100


def delivery_of(file: Path) -> Delivery | None:
    file = absolute(file)
    deliveries = (maker.of(file) for maker in MAKERS)
    return next((each for each in deliveries if each and file in each.files), None)


def select(files: Sequence[Path], may_be_whole: bool) -> Selection | None:
    """Some band files of one delivery; or all, by its metadata file or a capture's first band."""
    if (delivery := delivery_of(files[0])) is None:
        return None
    files = [absolute(file) for file in files]
    first = files[0]
    stands_for_all = first == delivery.anchor or first.suffix.lower() in METADATA_SUFFIXES
    if may_be_whole and stands_for_all and (bands := delivery.band_files(delivery.files)):
        return Selection(delivery, bands)
    if all(file in delivery.files and delivery.is_band(file) for file in files):
        return Selection(delivery, files, is_whole=False)
    return None


def products_among(files: Sequence[Path]) -> list[Found]:
    """Also the satellites' products in archives among them, unless those are unpacked there too."""
    found = _unpacked(files)
    names = {each.selection.files[0].name for each in found}
    for file in files:
        packed = _packed(file)
        if packed and all(each.selection.files[0].name in names for each in packed):
            log.debug("%s is unpacked already.", file)
        else:
            found += packed
    return found


def is_damaged_download(file: Path) -> bool:
    """Whether it is an archive with a product's name that can't be listed."""
    if not file.name.lower().endswith(ARCHIVE_SUFFIXES) or not _DOWNLOAD.match(file.name):
        return False
    try:
        next(list_files(file), None)
    except (OSError, RsedgeError):
        return True
    return False


def paths_of(products: Sequence[Found], images: Sequence[Path], container: Path) -> list[Path]:
    """A product goes by its archive or its folder, unless that holds other scenes too."""
    root = absolute(container)
    scenes = (*map(absolute, images), *(product.anchor for product in products))
    scenes_below = Counter(folder for scene in scenes for folder in scene.parents)
    paths = []
    for product in products:
        path = product.anchor
        if not path.is_relative_to(root):  # one folder of it, such as Sentinel-2's R10m
            path = root
        elif product.selection.delivery.has_own_folder:
            folders = (x for x in (holder_of(path), path.parent) if x.is_relative_to(root))
            path = next((folder for folder in folders if scenes_below[folder] == 1), path)
        paths.append(container / path.relative_to(root))
    return paths


def only_product(container: Path, image_suffixes: tuple[str, ...]) -> Selection | None:
    """A satellite product's own folder may hold other images too, such as an earlier map."""
    files = list(list_files(container))
    if len(products := products_among(files)) != 1:
        return None
    (product,) = products
    delivery = product.selection.delivery
    if delivery.has_own_folder and product.anchor.parent == absolute(container):
        return product.selection
    others = set(files) - set(product.files)
    images = {absolute(file) for file in others if file.suffix.lower() in image_suffixes}
    return product.selection if images <= {delivery.photo} else None


def files_beside_anchors(files: Sequence[Path]) -> set[Path]:
    """The other files of each product whose anchor is among them."""
    found = set[Path]()
    for product in _unpacked(files):
        others = [file for file in product.files if absolute(file) != product.anchor]
        if len(others) < len(product.files):
            found.update(others)
    return found


def captures_with_photos(scenes: Sequence[Path]) -> dict[Path, Path]:
    """Each capture whose colour photo is among the scenes too, and that photo."""
    photos = {absolute(x): x for x in scenes if x.suffix.lower() in (".jpg", ".jpeg")}
    tiffs = [x for x in scenes if x.suffix.lower() in BAND_SUFFIXES] if photos else []
    found = ((file, delivery_of(file)) for file in tiffs)
    return {file: photos[x.photo] for file, x in found if x and x.photo and x.photo in photos}


def _unpacked(files: Sequence[Path]) -> list[Found]:
    found = []
    given: dict[Path, Path] = {}
    taken = set[Path]()
    for file in files:
        if not file.name.lower().endswith(BAND_SUFFIXES) or file in taken:
            continue
        if (delivery := delivery_of(file)) is None or delivery.anchor is None:
            continue
        given = given or {absolute(each): each for each in files}
        own = {each: given[each] for each in delivery.files if each in given}
        taken.update(own.values())
        if bands := delivery.band_files(own):
            found.append(Found(Selection(delivery, bands), delivery.anchor, list(own.values())))
    return found


def _packed(file: Path) -> list[Found]:
    """To list a compressed tar is to unpack it, so that is done only for a product's name."""
    name = file.name.lower()
    if not name.endswith(ARCHIVE_SUFFIXES) or not file.is_file():
        return []
    if name.endswith((".zip", ".tar")) or _DOWNLOAD.match(file.name):
        with suppress(OSError, RsedgeError):
            found = _unpacked(list(list_files(file)))
            satellites = [x for x in found if not isinstance(x.selection.delivery, Capture)]
            return [Found(each.selection, each.anchor, [file]) for each in satellites]
    return []
