"""Sentinel-2's SAFE folders, of L1C and L2A: a JPEG 2000 file for each band and resolution."""

import re
from collections.abc import Collection, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ...errors import ImageError, join_names
from ...storage.files import is_container, is_file, list_files
from ..matching.names import SENTINEL_2
from ..spec import REFLECTANCE, SURFACE_REFLECTANCE, TOA_REFLECTANCE, Band
from . import date_in
from .metadata import files_starting, finite, parsing, positive, read_xml, text_in
from .product import CloudOutlines, CloudRaster, Delivery, Layer, Product

if TYPE_CHECKING:
    from xml.etree.ElementTree import Element

_METADATA = ("MTD_MSIL2A.xml", "MTD_MSIL1C.xml")
_FOLDERS = ("GRANULE", "IMG_DATA", "QI_DATA", "R10m", "R20m", "R60m")
_IMAGE = re.compile(
    r"(?!MSK_)(?P<scene>.*_)?(?P<band>B0[1-9]|B1[012]|B8A|SCL|TCI|AOT|WVP|PVI)"
    r"(?:_(?P<metres>[126]0)m)?\.(?:jp2|tiff?)"
)
_OTHERS = re.compile(r"MTD_MSIL..\.xml|manifest\.safe|MSK_\w+\.\w+|S2._MSIL.*-ql\.jpg")
_SCENE = re.compile(r"T\d\d[A-Z]{3}_\d{8}T\d{6}")
_BAND_IDS = {band.name: index for index, band in enumerate(SENTINEL_2)}
_CLOUD_CLASSES = (8, 9, 10)  # in SCL: of medium and high probability, and thin cirrus
# The processing baselines that must state an offset. Sen2Cor, run by a user, writes 99.99.
_WITH_OFFSET = range(4, 99)
_FIRST_WITH_OFFSET = "2022-01-25"  # an earlier day's scene has it only if it was processed again
_USUAL_SCALE = 1e-4
_USUAL_OFFSET = -0.1


class Sentinel2(Delivery):
    has_own_folder = True

    def __init__(self, metadata: Path) -> None:
        self.anchor = self._metadata = metadata
        root = metadata.parent
        if root.suffix.upper() == ".SAFE":
            files = list(list_files(root))
        else:  # it may have been unpacked among other things
            folders = [root / name for name in (*_FOLDERS, "HTML") if is_container(root / name)]
            files = [x for x in files_starting(root, "") if _is_own_name(x.name)]
            files += [file for folder in folders for file in list_files(folder)]
        self.files = set(files)
        found = ((file, _IMAGE.fullmatch(file.name)) for file in files)
        self._images = {x: name for x, name in found if name and x.parent.name != "QI_DATA"}
        masks = [file for file, name in self._images.items() if name["band"] == "SCL"]
        masks.sort(key=self._metres)
        masks += [x for x in files if x.name in ("MSK_CLASSI_B00.jp2", "MSK_CLOUDS_B00.gml")]
        self._mask = next(iter(masks), None)
        self.side_files = [metadata, *masks[:1]]

    @classmethod
    def of(cls, file: Path) -> Delivery | None:
        if not _is_own_name(file.name):
            return None
        for folder in file.parents:
            if metadata := next(filter(is_file, (folder / name for name in _METADATA)), None):
                return cls(metadata)
            if folder.name not in _FOLDERS and folder.parent.name != "GRANULE":
                break
        return None

    def is_band(self, file: Path) -> bool:
        return file in self._images and self._images[file]["band"] in _BAND_IDS

    def band_files(self, among: Collection[Path]) -> list[Path]:
        """The finest of each band. A second granule's stay, for `describe` to refuse."""
        finest: dict[tuple[str, int], Path] = {}
        for file in sorted(filter(self.is_band, among), key=lambda x: (self._metres(x), x)):
            finest.setdefault((_scene_of(file), _BAND_IDS[self._images[file]["band"]]), file)
        return [finest[key] for key in sorted(finest)]

    def describe(self, files: Sequence[Path]) -> Product:
        level = self._metadata.stem[-3:]
        with parsing(self._metadata):
            root = read_xml(self._metadata)
            layers = [self._layer(file, root, level) for file in files]
        scenes = {_scene_of(file) for file in files}
        listed = {_scene_of(Path(each.text or "")) for each in root.iter("IMAGE_FILE")} - {""}
        if len(scenes) > 1 or (listed and scenes - listed - {""}):
            raise ImageError(
                f"it has bands of {join_names(sorted(scenes))}, and {self._metadata.name} is of "
                "one scene only. Keep each product in a folder of its own, with its own metadata."
            )
        return Product(
            name=f"Sentinel-2 {level}",
            date=date_in(f"{root.findtext('.//PRODUCT_START_TIME')} {files[0].name}"),
            layers=layers,
            nodata=0,
            clouds=self._clouds(),
        )

    def _metres(self, file: Path) -> int:
        return int(self._images[file]["metres"] or 0)

    def _layer(self, file: Path, root: "Element", level: str) -> Layer:
        name = self._images[file]["band"]
        return Layer(
            file=file,
            band=_band(root, _BAND_IDS[name], level),
            number=int(name[1:]) if name[1:].isdecimal() else None,
        )

    def _clouds(self) -> CloudRaster | CloudOutlines | None:
        if self._mask is None:
            return None
        if self._mask in self._images:
            return _classified_clouds(self._mask)
        if self._mask.suffix == ".jp2":  # opaque clouds and cirrus; the third band is snow
            return CloudRaster(self._mask, (1, 2), lambda marks: marks != 0)
        with parsing(self._mask):
            return CloudOutlines([_polygon(x) for x in read_xml(self._mask).iter("Polygon")])


class LooseSentinel2(Delivery):
    """Files under ESA's names that were downloaded without their metadata."""

    anchor = None

    def __init__(self, folder: Path, scene: str) -> None:
        found = ((x, _IMAGE.fullmatch(x.name)) for x in files_starting(folder, scene))
        self._names = {file: name for file, name in found if name and name["scene"] == scene}
        self.files = self._names.keys()
        self.side_files = [file for file, name in self._names.items() if name["band"] == "SCL"][:1]

    @classmethod
    def of(cls, file: Path) -> Delivery | None:
        name = _IMAGE.fullmatch(file.name)
        if name is None or not _SCENE.fullmatch((name["scene"] or "")[:-1]):
            return None
        return cls(file.parent, name["scene"])

    def is_band(self, file: Path) -> bool:
        return self._names[file]["band"] in _BAND_IDS

    def band_files(self, among: Collection[Path]) -> list[Path]:
        return sorted(filter(self.is_band, among))

    def describe(self, files: Sequence[Path]) -> Product:
        date = date_in(files[0].name)
        is_level_2 = self._names[files[0]]["metres"] is not None
        layers = []
        for file in files:
            band = replace(SENTINEL_2[_BAND_IDS[self._names[file]["band"]]], unit=REFLECTANCE)
            if (date or "") >= _FIRST_WITH_OFFSET:
                unit = SURFACE_REFLECTANCE if is_level_2 else TOA_REFLECTANCE
                band = replace(band, unit=unit, scale=_USUAL_SCALE, offset=_USUAL_OFFSET)
            layers.append(Layer(file=file, band=band))
        return Product(
            name=f"Sentinel-2 {'L2A' if is_level_2 else 'L1C'}",
            date=date,
            layers=layers,
            nodata=0,
            clouds=_classified_clouds(self.side_files[0]) if self.side_files else None,
        )


def _classified_clouds(file: Path) -> CloudRaster:
    return CloudRaster(file, (1,), lambda classes: np.isin(classes, _CLOUD_CLASSES))


def _is_own_name(name: str) -> bool:
    return bool(_IMAGE.fullmatch(name) or _OTHERS.fullmatch(name))


def _scene_of(file: Path) -> str:
    found = _SCENE.search(file.name)
    return found[0] if found else ""


def _band(root: "Element", band_id: int, level: str) -> Band:
    if level == "L2A":
        steps = text_in(root, "BOA_QUANTIFICATION_VALUE", "L2A_BOA_QUANTIFICATION_VALUE")
        unit, tag = SURFACE_REFLECTANCE, "BOA_ADD_OFFSET"
    else:
        steps = text_in(root, "QUANTIFICATION_VALUE")
        unit, tag = TOA_REFLECTANCE, "RADIO_ADD_OFFSET"
    baseline = finite(root.findtext(".//PROCESSING_BASELINE") or 0)
    offset = 0.0
    if int(baseline) in _WITH_OFFSET or root.find(f".//{tag}") is not None:
        offset = finite(text_in(root, f"{tag}[@band_id='{band_id}']"))
    scale = 1 / positive(steps)
    return replace(SENTINEL_2[band_id], unit=unit, scale=scale, offset=offset * scale)


def _polygon(element: "Element") -> dict[str, object]:
    """Of GML. The outer ring comes first."""
    rings = []
    for ring in element.iter("posList"):
        numbers = [finite(each) for each in (ring.text or "").split()]
        points = np.reshape(numbers, (-1, int(ring.get("srsDimension", 2))))
        rings.append(points[:, (0, 1)].tolist())
    if min(map(len, rings), default=0) < 4:
        raise ValueError("a cloud has no outline")
    return {"type": "Polygon", "coordinates": rings}
