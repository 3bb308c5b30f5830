"""What the tools that write a model put into its metadata."""

import ast
import json
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from rsedge_export.description.classes import Names, listed_names
from rsedge_export.description.model_config import ModelConfig
from rsedge_export.errors import ExportError

MOST_VALUE_CHARACTERS = 10**6  # Python's parser takes several hundred bytes for each

_NAME_KEYS = (
    "names",
    "class_names",
    "classes",
    "labels",
    "id2label",
    "class_indices",
    "categories",
)
_UNIT = ModelConfig(mean=(0.0,), std=(1.0,))
_DEEPNESS_TYPES = ("segmentor", "regressor", "detector", "superresolution", "recognition")
_PIXEL_RANGES = {
    "nominalrange_0_255": ModelConfig(mean=(0.0,), std=(1 / 255,)),
    "normalized_0_1": _UNIT,
    "normalized_1_1": ModelConfig(mean=(0.5,), std=(0.5,)),
}
_IS_BGR = {"rgb8": False, "bgr8": True}


def read_metadata(entries: Mapping[str, str], place: object) -> ModelConfig:
    """A value that makes no sense raises RsedgeError, TypeError or ValueError."""
    metadata = {key.lower(): text.strip() for key, text in entries.items()}
    stated = _ultralytics(metadata, place).over(_deepness(metadata)).over(_standard(metadata))
    return ModelConfig(classes=_names(metadata)).over(stated)


def _ultralytics(metadata: dict[str, str], place: object) -> ModelConfig:
    """It crops the centre for a square input, and stretches the whole image to any other."""
    if "names" not in metadata or (task := metadata.get("task")) is None:
        return ModelConfig()
    if task != "classify":
        raise ExportError(f"{place} is for the task {task!r}. Give a classifier.")
    size = ModelConfig.checked(_value(metadata.get("imgsz", ""))).size
    is_oblong = size is not None and size[0] != size[1]
    geometry = ModelConfig(size=size, crop=False if is_oblong else 1.0, interpolation="bilinear")
    return geometry.over(_UNIT).over(ModelConfig(natural_order=False))


def _deepness(metadata: dict[str, str]) -> ModelConfig:
    """The plugin for QGIS divides by 255, and then standardises if it has both values."""
    mean, std = (metadata.get(f"standardization_{name}") for name in ("mean", "std"))
    if mean is None or std is None:
        kind = metadata.get("model_type", "").strip('"').lower()
        return _UNIT if kind in _DEEPNESS_TYPES else ModelConfig()
    return ModelConfig.checked(mean=_numbers(mean), std=_numbers(std))


def _standard(metadata: dict[str, str]) -> ModelConfig:
    """ONNX's own keys for an image."""
    order = ModelConfig(bgr=_IS_BGR.get(metadata.get("image.bitmappixelformat", "").lower()))
    return order.over(
        _PIXEL_RANGES.get(metadata.get("image.nominalpixelrange", "").lower(), ModelConfig())
    )


def _names(metadata: dict[str, str]) -> Names | None:
    for text in (metadata[key] for key in _NAME_KEYS if key in metadata):
        if not text.startswith(("[", "{", "(")):
            names: Names | None = tuple(map(str.strip, text.split("\n" if "\n" in text else ",")))
        elif isinstance(value := _value(text), list) and len(value) == 1:
            names = listed_names(value[0])  # Deepness has a mapping for each output
        else:
            names = listed_names(value)
        if names and names[1:]:
            return names
    return None


def _numbers(text: str) -> list[float]:
    if (value := _value(text)) is None:
        raise ValueError(f"{text[:40]!r} is not a list of numbers")
    return [float(x) for x in (value if isinstance(value, (list, tuple)) else [value])]


def _value(text: str) -> Any:
    """JSON, or a literal as Python prints it. None for all else."""
    if len(text) > MOST_VALUE_CHARACTERS:
        raise ValueError(f"a value is over the limit of {MOST_VALUE_CHARACTERS:,} characters")
    for parse in (json.loads, ast.literal_eval):
        with suppress(MemoryError, RecursionError, SyntaxError, TypeError, ValueError):
            return parse(text)
    return None
