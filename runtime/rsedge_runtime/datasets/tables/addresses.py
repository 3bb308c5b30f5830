"""The path that a table's cell names, if it is a URL or an address of Label Studio."""

import base64
import re
from contextlib import suppress
from urllib.parse import unquote, unquote_plus

from ...redaction import redact_path

Parts = tuple[str, ...]

_URL = re.compile(r"([a-z][a-z0-9+.-]+)://", re.IGNORECASE)
# Label Studio's addresses of a local file, an upload, and a file in cloud storage.
_SERVED = re.compile(r"/(?:local-files/?\?d|uploaded/?\?filepath)=([^&]*)")
_STORED = re.compile(r"/(?:resolve|presign)/?\?fileuri=([^&]*)")
_UPLOAD = re.compile(r"(?:^|/)upload/(?:[0-9]+/)?[0-9a-f]{8}-([^/]+)$")


def spellings(cell: str) -> list[Parts]:
    """The folders and name that a cell may mean, the likeliest first. There is one at least."""
    paths = _paths(cell)
    uploaded = [found[1] for path in paths if (found := _UPLOAD.search(path))]
    return list(dict.fromkeys(map(_split, paths + uploaded)))


def as_uploaded(name: str) -> str:
    """What Label Studio leaves of a file's name."""
    return re.sub(r"[^-\w.]", "", name.strip().replace(" ", "_"))


def without_file_scheme(cell: str) -> str:
    path = cell.removeprefix("file://")
    return cell if path == cell else unquote(path, errors="surrogateescape")


def _paths(cell: str) -> list[str]:
    if found := _STORED.search(cell):
        cell = unquote(found[1])
        with suppress(ValueError):  # the address may also be in plain text
            cell = base64.b64decode(cell, b"-_", validate=True).decode()
    if found := _SERVED.search(cell):
        return [unquote(found[1]), unquote_plus(found[1])]
    if not (found := _URL.match(cell)):
        return [cell, unquote(cell)]
    scheme = found[1].lower()
    if scheme == "file":
        return [without_file_scheme(cell)]
    path = redact_path(cell)[found.end() :].partition("/")[2]
    # A bucket's keys are written as they are.
    return [unquote(path)] if scheme in ("http", "https") else [path, unquote(path)]


def _split(path: str) -> Parts:
    return tuple(part for part in re.split(r"[\\/]", path) if part not in ("", "."))
