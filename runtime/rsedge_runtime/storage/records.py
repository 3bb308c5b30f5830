"""Frozen dataclasses to and from JSON, with every type checked on the way in."""

import dataclasses
import json
import sys
import types
from functools import cache
from typing import Any, TypeVar, cast, get_args, get_origin, get_type_hints

from .._version import VERSION
from ..errors import join_names

Record = TypeVar("Record")

# Of what a document `requires`.
_UNDERSTOOD = {
    "temperature",
    "label thresholds",
    "excess loss",
    "default budget",
    "imagery",
    "patch",
}
_type_hints = cache(get_type_hints)


class NewerFormatError(Exception):
    """A stored file has a format version, or requires a feature, that this release doesn't know."""


def dumps(record: Any, format_version: int, indent: int | None = 2) -> str:
    """The record as a JSON document that starts with its format version."""
    header = {"format_version": format_version, "rsedge_version": VERSION}
    required = getattr(record, "requires", ())
    document = header | ({"requires": required} if required else {}) | plain(record)
    text = json.dumps(document, indent=indent, ensure_ascii=False, allow_nan=False)
    return text.encode(errors="backslashreplace").decode()  # a file's name may not be Unicode


def plain(value: Any) -> Any:
    """Like `dataclasses.asdict`, but an optional field with no value is left out."""
    if isinstance(value, (tuple, list)):
        return [plain(item) for item in value]
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    if not dataclasses.is_dataclass(value):
        return value
    return {
        field.name: plain(item)
        for field in dataclasses.fields(value)
        if (item := getattr(value, field.name)) is not None or field.default is not None
    }


def loads(kind: type[Record], text: str | bytes, format_version: int) -> Record:
    """Read what `dumps` wrote. Raises ValueError, naming the field, for anything else."""
    try:
        document = json.loads(text)
    except RecursionError:
        raise ValueError("it is nested too deeply") from None
    found = document.get("format_version") if isinstance(document, dict) else None
    if type(found) is not int or found < 1:
        raise ValueError("it has no format_version")
    if found > format_version:
        raise NewerFormatError(
            f"has format version {found}, and rsedge {VERSION} reads up to version "
            f"{format_version}. Upgrade rsedge."
        )
    # An entry that changes an answer is named here, so that it can be added within a version.
    required = _convert(tuple[str, ...], document.get("requires", []), "requires")
    if unknown := [name for name in required if name not in _UNDERSTOOD]:
        raise NewerFormatError(
            f"uses {join_names(map(repr, unknown))}, which rsedge {VERSION} lacks. Upgrade rsedge."
        )
    return cast(Record, _convert(kind, document, ""))


def _convert(kind: Any, value: Any, where: str) -> Any:
    origin = get_origin(kind)
    arguments = get_args(kind)
    if kind is Any:
        return value
    if origin is types.UnionType:  # only `X | None` occurs
        return None if value is None else _convert(arguments[0], value, where)
    if origin is tuple and isinstance(value, list):
        return tuple(_convert(arguments[0], item, f"{where}[{i}]") for i, item in enumerate(value))
    if origin is dict and isinstance(value, dict):
        return {key: _convert(arguments[1], item, f"{where}.{key}") for key, item in value.items()}
    if dataclasses.is_dataclass(kind) and isinstance(value, dict):
        return _convert_fields(kind, value, f"{where}." if where else "")
    if kind is float and type(value) in (int, float) and abs(value) < sys.float_info.max:
        return value
    if kind is not float and type(value) is kind:
        return value
    raise ValueError(f"{where} can't be {json.dumps(value)[:40]}")


def _convert_fields(kind: Any, value: dict[str, Any], prefix: str) -> Any:
    hints = _type_hints(kind)
    fields = {}
    for field in dataclasses.fields(kind):
        if field.name in value:
            fields[field.name] = _convert(hints[field.name], value[field.name], prefix + field.name)
        elif field.default is field.default_factory is dataclasses.MISSING:
            raise ValueError(f"{prefix}{field.name} is missing")
    return kind(**fields)
