"""The labelled polygons and points of a vector file."""

import hashlib
import math
import unicodedata
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from difflib import get_close_matches
from pathlib import Path
from typing import Any

import numpy as np
import shapely
from numpy.typing import NDArray

from rsedge.datasets.chipping.geometry import parts_of
from rsedge.datasets.chipping.naming import folder_name
from rsedge_runtime import RsedgeError
from rsedge_runtime.datasets import check_class_count
from rsedge_runtime.datasets.dataset import canonical
from rsedge_runtime.errors import join_names
from rsedge_runtime.imagery.geo.vectors import Layer, no_system, read_layers, several_layers
from rsedge_runtime.progress import log

_REMEDY = "Give `labels` a GeoPackage, a Shapefile, GeoJSON, KML or a zip of one."


@dataclass(frozen=True)
class Labels:
    """Each array has an entry for each single geometry. A feature of several parts has several."""

    shapes: NDArray[Any]
    classes: NDArray[Any]  # as folders' names; empty for a line, and for a feature that has none
    keys: NDArray[Any]  # each feature's own, made of its geometry

    @classmethod
    def joined(cls, several: Sequence["Labels"]) -> "Labels":
        return cls(
            shapes=np.concatenate([each.shapes for each in several]),
            classes=np.concatenate([each.classes for each in several]),
            keys=np.concatenate([each.keys for each in several]),
        )

    @property
    def are_points(self) -> NDArray[np.bool_]:
        return np.asarray(shapely.get_dimensions(self.shapes) == 0)


def read_labels(
    path: Path, field: str, layers: Sequence[str], unused: Counter[str]
) -> list[tuple[Layer, Labels]]:
    """Each layer that holds labels. It adds the features that it can't use to `unused`."""
    found = read_layers(path, _REMEDY, layer=layers, field=field)
    chosen = _layers_with(path, found, field, are_named=bool(layers))
    unused[f"in a layer with no {field}"] += sum(len(x.shapes) for x in found if not x.fields)
    names = [_class_names(layer, field) for layer in chosen]
    if not (distinct := set(np.concatenate(names)) - {""}):
        raise RsedgeError(
            f"The field {field} of {path} is empty. Fill in each feature's class, or give `field` "
            f"another of {join_names(chosen[0].field_names, 20)}."
        )
    check_class_count(len(distinct), f"The field {field} of {path}")
    folders = _folders(distinct) | {"": ""}
    labelled = []
    for layer, own in zip(chosen, names, strict=True):
        classes = np.array([folders[name] for name in own], object)
        labelled.append((layer, _labels_of(layer, classes, field, unused)))
    if not any(labels.classes.any() for _, labels in labelled):
        raise RsedgeError(
            f"{path} has no polygons or points with a {field}. Draw some, or buffer its lines."
        )
    return labelled


def _layers_with(path: Path, layers: Sequence[Layer], field: str, are_named: bool) -> list[Layer]:
    """Several may be years, drafts or a test set, so they are joined only where they are named."""
    if not layers:
        raise RsedgeError(f"{path} has no layer with geometry. {_REMEDY}")
    if are_named and not any(len(layer.shapes) for layer in layers):
        raise RsedgeError(
            f"What `layer` names in {path} has no features of its own. Name another layer, or "
            "each of the folders inside a KML's folder."
        )
    if not (layers := [layer for layer in layers if len(layer.shapes)]):
        raise RsedgeError(f"{path} has no features. Draw some, and save the layer's edits.")
    found = [layer for layer in layers if layer.fields]
    others = [layer for layer in layers if not layer.fields]
    if not found:
        raise _no_field(str(path), others, field)
    if others and are_named:
        raise _no_field(f"The layer {others[0].name} of {path}", others[:1], field)
    if found[1:] and not are_named:
        raise RsedgeError(f"{several_layers(path, found, 'labels')} To join layers, name each.")
    for layer in others:
        if alike := _closest(field, layer.field_names):
            raise RsedgeError(
                f"{path} has the field {field!r} in the layer {found[0].name}, and {alike!r} in "
                f"{layer.name}. Give them one name to use both, or choose with `layer`."
            )
    if others:
        names = join_names(layer.name for layer in others)
        log.info("Using the layer %s. There is no field %s in %s.", found[0].name, field, names)
    return found


def _no_field(source: str, layers: Sequence[Layer], field: str) -> RsedgeError:
    names = list(dict.fromkeys(name for layer in layers for name in layer.field_names))
    meant = _closest(field, names)
    return RsedgeError(
        f"{source} has no field {field!r}. "
        + (f"Did you mean {meant!r}? " if meant else "")
        + (f"Its fields are {join_names(names, 20)}." if names else "Add one for the class.")
    )


def _closest(field: str, names: Sequence[str]) -> str | None:
    spellings = {name.casefold(): name for name in names}
    close = get_close_matches(field.casefold(), spellings, 1)
    return spellings[close[0]] if close else None


def _class_names(layer: Layer, field: str) -> NDArray[Any]:
    """In GeoJSON and KML, each feature spells the field's name for itself."""
    columns = {name: [_text(x, layer) for x in values] for name, values in layer.fields.items()}
    filled = [set(row) - {""} for row in zip(*columns.values(), strict=True)]
    if all(len(names) < 2 for names in filled):
        return np.array([min(names, default="") for names in filled], object)
    if field not in columns:
        raise RsedgeError(
            f"{layer.path} has the fields {join_names(columns)}, which differ. "
            "Give `field` one of them, in its own letter case."
        )
    return np.array(columns[field], object)


def _text(value: Any, layer: Layer) -> str:
    """A column of whole numbers with a gap comes as floats."""
    if isinstance(value, np.ndarray):
        if len(value) > 1:
            raise RsedgeError(
                f"A feature of {layer.path} has the classes {join_names(value)}. "
                "Give each one class."
            )
        value = value[0] if len(value) else None
    if isinstance(value, (float, np.floating)):
        return "" if math.isnan(value) else str(value).removesuffix(".0")
    return "" if value is None else canonical(str(value))


def _labels_of(layer: Layer, classes: NDArray[Any], field: str, unused: Counter[str]) -> Labels:
    """Lines stay, with no class, so that the ground under them is not taken for background."""
    if layer.crs is None:
        raise no_system(layer.path)
    layer.check_degrees()
    shapes, owners = parts_of(_valid(layer))
    is_line = shapely.get_dimensions(shapes) == 1
    usable = np.unique(owners[~is_line])
    unused["no polygon or point"] += len(classes) - len(usable)
    unused[f"no {field}"] += int((classes[usable] == "").sum())
    keys = [hashlib.sha256(x or b"").hexdigest()[:8] for x in shapely.to_wkb(layer.shapes)]
    return Labels(
        shapes=shapes,
        classes=np.where(is_line, "", classes[owners]),
        keys=np.array(keys, object)[owners],
    )


def _valid(layer: Layer) -> NDArray[Any]:
    """By structure, as the default method makes a hole where a feature covers ground twice."""
    shapes = layer.shapes.copy()
    invalid = np.flatnonzero(~shapely.is_missing(shapes) & ~shapely.is_valid(shapes))
    if len(invalid):
        log.warning(
            "%s has invalid geometry in feature %s (%s). It labels all that its outline encloses.",
            layer.path,
            join_names(invalid + 1),
            shapely.is_valid_reason(shapes[invalid[0]]),
        )
    shapes[invalid] = shapely.make_valid(shapes[invalid], method="structure", keep_collapsed=False)
    return shapes


def _folders(names: set[str]) -> dict[str, str]:
    folders = {name: folder_name(name) for name in sorted(names)}
    seen = dict[str, str]()
    for name, folder in folders.items():
        other = seen.setdefault(unicodedata.normalize("NFKC", folder).casefold(), name)
        if other != name:
            raise RsedgeError(
                f"The classes {other!r} and {name!r} would share a folder. "
                "Spell them alike if they are one class, and clearly apart if they are two."
            )
    if changed := [f"{name!r} as {x!r}" for name, x in folders.items() if name != x]:
        log.warning("A folder can't have every name, so this has %s.", join_names(changed))
    return folders
