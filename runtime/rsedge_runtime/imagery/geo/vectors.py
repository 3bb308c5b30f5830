"""Vector files: GeoPackage, Shapefile, GeoJSON, KML and whatever else GDAL reads."""

import json
import re
import warnings
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
import pyproj
import shapely
from numpy.typing import NDArray

from ...errors import RsedgeError, first_line, join_names
from ...progress import log
from ...redaction import redact_causes
from .vector_files import datasets_in

MOST_FEATURES = 2_000_000
KML_FOLDER = "folder"  # a field that each feature of a KML gets
_REPEATED = re.compile(r" \(#\d+\)$")  # what GDAL adds to a second folder of one name
_UNSTATED = "ISO-8859-1"  # what pyogrio reports of a Shapefile that names no code page


@dataclass(frozen=True)
class Layer:
    path: Path
    name: str
    shapes: NDArray[Any]  # as they are stored, so perhaps invalid, or None
    crs: str | None
    field_names: tuple[str, ...]
    fields: dict[str, NDArray[Any]]  # the one that was asked for, in each of its letter cases

    @property
    def is_geographic(self) -> bool:
        return self.crs is not None and pyproj.CRS(self.crs).is_geographic

    def check_degrees(self) -> None:
        """GeoJSON that names no coordinate system is in WGS 84, whatever its numbers are."""
        if self.is_geographic and np.any(np.abs(shapely.bounds(self.shapes)) > (360, 90, 360, 90)):
            raise RsedgeError(
                f"{self.path} is taken to be in longitudes and latitudes, but its coordinates are "
                "not. Save it with its coordinate system, for example as a GeoPackage."
            )


@dataclass(frozen=True)
class _Source:
    """A layer that is yet to be read, or some folders of one KML."""

    name: str
    dataset: Path
    layers: tuple[str, ...]  # as GDAL names them


def read_layers(
    path: Path, remedy: str, *, layer: str | Sequence[str] | None = None, field: str | None = None
) -> list[Layer]:
    """The layers that have geometry, or those that `layer` names, with the values of `field`.

    The folders of a KML can be named as layers, and come as one layer.
    """
    names = [layer] if isinstance(layer, str) else list(layer or ())
    with _explained(path, remedy), datasets_in(path) as datasets:
        if not datasets:
            raise RsedgeError(f"There is no file {path}. {remedy}")
        sources = _sources(datasets)
        layers = []
        room = MOST_FEATURES
        for source in _with_folders_joined(_chosen(path, sources, names) if names else sources):
            layers.append(_read(path, source, field, room))
            room -= len(layers[-1].shapes)
        return layers


def several_layers(path: Path, layers: Sequence[Layer], content: str) -> RsedgeError:
    names = join_names((layer.name for layer in layers), 20)
    return RsedgeError(f"{path} has {content} in the layers {names}. Choose with `layer`.")


def no_system(path: Path) -> RsedgeError:
    return RsedgeError(f"{path} has no coordinate system. Put a .prj beside it, or save it anew.")


@contextmanager
def _explained(path: Path, remedy: str) -> Iterator[None]:
    """What GDAL warns of comes back as a feature with no geometry, or with an invalid one."""
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", RuntimeWarning)
            yield
    except RsedgeError:
        raise
    except UnicodeDecodeError as error:
        raise RsedgeError(
            f"{path} has text that is not UTF-8, and names no code page that fits. Save it as "
            "UTF-8, or put a .cpg file beside a Shapefile with its code page in it, such as 1251."
        ) from error
    except Exception as error:  # GDAL's and GEOS's errors have no common base
        redact_causes(error)
        reason = first_line(error).partition("; It might help")[0].rstrip(".")
        raise RsedgeError(f"{path} can't be read as a vector file ({reason}). {remedy}") from error
    for message in dict.fromkeys(str(each.message) for each in caught):
        log.debug("GDAL, of %s: %s", path, message)


def _sources(datasets: dict[str, Path]) -> list[_Source]:
    """Layers of one name are told apart by their files."""
    import pyogrio

    found = []
    for file, dataset in datasets.items():
        try:
            layers = pyogrio.list_layers(dataset)
        except pyogrio.errors.DataSourceError:
            if len(datasets) == 1 or dataset.suffix.lower() != ".json":
                raise
            log.debug("Passing over %s, which is not GeoJSON.", file)
            continue
        for name in (name for name, kind in layers if kind):
            found.append((file, _Source(_REPEATED.sub("", name), dataset, (name,))))
    names = Counter(name for _, name in {(file, x.name.casefold()) for file, x in found})
    files = Counter(file for file, _ in found)
    sources = []
    for file, source in found:
        if names[source.name.casefold()] > 1:
            source = replace(source, name=file if files[file] == 1 else f"{file}/{source.name}")
        sources.append(source)
    return sources


def _chosen(path: Path, sources: Sequence[_Source], names: Sequence[str]) -> list[_Source]:
    """A layer goes by its name or by its file's, in any letter case."""
    chosen = []
    for name in names:
        own = [x for x in sources if name.casefold() == x.name.casefold()]
        own = own or [x for x in sources if name.casefold() == x.dataset.name.casefold()]
        if len({source.dataset for source in own}) != 1:
            raise RsedgeError(
                f"{path} has no layer {name!r}. "
                f"Give `layer` one of {join_names((source.name for source in sources), 20)}."
            )
        chosen += own
    return list(dict.fromkeys(chosen))


def _is_kml(dataset: Path) -> bool:
    return dataset.suffix.lower() in (".kml", ".kmz")


def _with_folders_joined(sources: Sequence[_Source]) -> list[_Source]:
    folders: dict[Path, list[str]] = {}
    for source in sources:
        if _is_kml(source.dataset):
            folders.setdefault(source.dataset, []).extend(source.layers)
    documents = [_Source(file.name, file, tuple(layers)) for file, layers in folders.items()]
    return [source for source in sources if source.dataset not in folders] + documents


def _read(path: Path, source: _Source, field: str | None, room: int) -> Layer:
    import pyogrio

    dataset: Path | bytes = source.dataset
    options: dict[str, Any] = {"layer": source.layers[0]}
    if _is_kml(source.dataset):
        dataset = _union(source)
        options = {}
    info = pyogrio.read_info(dataset, force_feature_count=True, **options)
    _check_count(path, info["features"], room)
    if _is_kml(source.dataset):
        options["max_features"] = info["features"]  # pyogrio's own count of a union is 0
    elif field is not None and info["driver"] == "ESRI Shapefile" and info["encoding"] == _UNSTATED:
        options["encoding"] = "UTF-8"
        info = pyogrio.read_info(dataset, **options)
    elif info["driver"] in ("GeoJSON", "GeoJSONSeq"):
        is_sequence = info["driver"] == "GeoJSONSeq"
        if (
            whole := _with_every_feature(source.dataset, is_sequence, info["features"])
        ) is not None:
            dataset = whole
            options = {}
            info = pyogrio.read_info(dataset)
            _check_count(path, info["features"], room)
    names = tuple(info["fields"])
    columns = [name for name in names if field is not None and name.casefold() == field.casefold()]
    # An image that is draped over the ground comes as a polygon with an icon.
    has_icons = _is_kml(source.dataset) and "icon" in names
    meta, _, shapes, values = pyogrio.raw.read(
        dataset, columns=[*columns, "icon"] if has_icons else columns, **options
    )
    fields = dict(zip(meta["fields"], values, strict=True))
    is_kept = np.equal(fields["icon"], np.array(None)) if has_icons else slice(None)
    if _is_kml(source.dataset) and KML_FOLDER in fields:
        fields[KML_FOLDER] = np.array([_REPEATED.sub("", x) for x in fields[KML_FOLDER]], object)
    return Layer(
        path=path,
        name=source.name,
        shapes=shapely.force_2d(shapely.from_wkb(shapes[is_kept], "fix")),
        crs=meta["crs"],
        field_names=names,
        fields={name: fields[name][is_kept] for name in columns},
    )


def _check_count(path: Path, features: int, room: int) -> None:
    if features > room:
        raise RsedgeError(
            f"{path} is over the limit of {MOST_FEATURES:,} features for a vector file. Choose a "
            "`layer`, or save the features that lie on your rasters as a file of their own."
        )


def _union(source: _Source) -> bytes:
    """A virtual layer of a KML's folders, for which GDAL parses it once and not once a folder."""
    root = ElementTree.Element("OGRVRTDataSource")
    union = ElementTree.SubElement(root, "OGRVRTUnionLayer", name="all")
    ElementTree.SubElement(union, "SourceLayerFieldName").text = KML_FOLDER
    for name in source.layers:
        folder = ElementTree.SubElement(union, "OGRVRTLayer", name=name)
        ElementTree.SubElement(folder, "SrcDataSource", shared="1").text = str(source.dataset)
    return bytes(ElementTree.tostring(root, "utf-8"))


def _with_every_feature(file: Path, is_sequence: bool, count: int) -> bytes | None:
    """The GeoJSON mended, if GDAL's `count` is short: it drops a feature that has no "type"."""
    text = file.read_text("utf-8-sig", "surrogateescape")
    if is_sequence:
        records = text.split("\x1e" if text.startswith("\x1e") else "\n")
        features = ",".join(record for record in records if record.strip())
        text = f'{{"type": "FeatureCollection", "features": [{features}]}}'

    def without_content(members: dict[str, Any]) -> Any:
        return members.get("features")  # so that counting keeps no coordinates in memory

    listed = json.loads(text, strict=False, object_hook=without_content)
    if not isinstance(listed, list) or (len(listed) == count and not is_sequence):
        return None
    document = json.loads(text, strict=False)
    document["features"] = [_as_feature(entry) for entry in document["features"]]
    return json.dumps(document, ensure_ascii=False).encode(errors="surrogateescape")


def _as_feature(entry: Any) -> dict[str, Any]:
    if not isinstance(entry, dict):
        entry = {}
    elif "coordinates" in entry or "geometries" in entry:
        entry = {"geometry": entry, "properties": entry.get("properties")}
    return {"geometry": None, "properties": None, **entry, "type": "Feature"}
