"""Telling the files that rsedge wrote in a folder from the user's, by their checksums."""

import hashlib
import json
import os
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from .. import records

# The SHA-256 of each file as rsedge wrote it, by its path in the folder.
Inventory = dict[str, str]

INVENTORY = ".rsedge-files.json"
EDITED = ""  # in place of a checksum, which no file matches
MOST_BYTES = 500 * 10**6  # enough for the most chips that a folder may have

_FORMAT_VERSION = 1
_CHUNK_BYTES = 2**20
_TOGETHER_SECONDS = 0.25


@dataclass(frozen=True)
class _Stored:
    sha256: dict[str, str]


def checksum(file: Path) -> str:
    digest = hashlib.sha256()
    with file.open("rb") as handle:
        while chunk := handle.read(_CHUNK_BYTES):
            digest.update(chunk)
    return digest.hexdigest()


def entries_below(folder: Path) -> Iterator[str]:
    """The paths of its files, links and empty folders, at any depth. No link is followed."""
    with os.scandir(folder) as found:
        entries = sorted((entry.name, entry.is_dir(follow_symlinks=False)) for entry in found)
    for name, is_folder in entries:
        inner = [f"{name}/{each}" for each in entries_below(folder / name)] if is_folder else []
        yield from inner or [name]


def is_as_written(folder: Path, name: str, inventory: Inventory) -> bool:
    file = folder / name
    if name not in inventory or file.is_symlink() or not file.is_file():
        return False
    return checksum(file) == inventory[name]


def as_they_are(folder: Path, names: Iterable[str]) -> Inventory:
    """Those of the named files that exist."""
    return {name: checksum(folder / name) for name in names if (folder / name).is_file()}


def as_of(folder: Path, names: Iterable[str], last: str) -> Inventory:
    """For files with no checksums on record: one that is newer than the `last` one was edited."""
    inventory = as_they_are(folder, names)
    with suppress(FileNotFoundError):
        finished = (folder / last).stat().st_mtime + _TOGETHER_SECONDS
        inventory |= {x: EDITED for x in inventory if (folder / x).stat().st_mtime > finished}
    return inventory


def write_inventory(folder: Path, inventory: Inventory) -> None:
    others = {name: value for name, value in inventory.items() if name != INVENTORY}
    text = records.dumps(_Stored(others), _FORMAT_VERSION, indent=1)
    (folder / INVENTORY).write_text(text, encoding="utf-8")


def read_inventory(folder: Path) -> Inventory | None:
    """None if it has none that can be read."""
    with suppress(OSError, ValueError, records.NewerFormatError):
        stored = records.loads(_Stored, _content(folder / INVENTORY), _FORMAT_VERSION)
        return stored.sha256 | as_they_are(folder, [INVENTORY])
    return None


def read_record(file: Path) -> dict[str, Any]:
    """A JSON file of any release of rsedge, unchecked. It is empty for any other file."""
    with suppress(OSError, ValueError, RecursionError):
        document = json.loads(_content(file))
        if isinstance(document, dict) and "rsedge_version" in document:
            return document
    return {}


def listed_in(folder: Path, record: str) -> Inventory:
    """A record, such as a manifest, and the files beside it that it has checksums of."""
    if not (document := read_record(folder / record)):
        return {}
    inventory = as_they_are(folder, [record])
    pending = list[Any]([document])
    while pending:
        if isinstance(value := pending.pop(), list):
            pending += value
        elif isinstance(value, dict):
            pending += value.values()
            if isinstance(name := value.get("file"), str) and "/" not in name:
                inventory[record[: record.rfind("/") + 1] + name] = str(value.get("sha256"))
    return inventory


def _content(file: Path) -> bytes:
    if not file.is_file() or file.stat().st_size > MOST_BYTES:
        raise ValueError(f"it is no file of up to {MOST_BYTES:,} bytes")
    return file.read_bytes()
