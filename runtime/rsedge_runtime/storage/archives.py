"""Zip and tar files, read in place.

A file inside one is named as if it were a folder: `scenes.zip/forest/001.jpg`.
"""

import io
import os
import unicodedata
import weakref
import zipfile
from abc import ABC, abstractmethod
from bisect import bisect_left
from collections.abc import Mapping
from functools import cached_property, lru_cache
from importlib import import_module
from pathlib import Path
from threading import Lock
from typing import IO, Any

from ..errors import RsedgeError, first_line

MOST_FILE_BYTES = 10**9
_MOST_UNPACKED_BYTES = 10**12
MOST_ENTRIES = 2_000_000
ARCHIVE_SUFFIXES = (".zip", ".tar", ".tgz", ".tar.gz", ".tbz2", ".tar.bz2", ".txz", ".tar.xz")

_SUSPECT_BYTES = 10**8
_MOST_RATIO = 100  # imagery packs to a third at best
_UTF8_NAME = 0x800
_COMPRESSIONS = {b"\x1f\x8b": "gzip", b"BZh": "bz2", b"\xfd7zXZ": "lzma"}
_CHUNK_BYTES = 2**20
_ZIP_ENTRY = b"PK\x01\x02"
_LEAST_ZIP_ENTRY_BYTES = 46
_TAR_BLOCK = 512
_TAR_NAME_LENGTH = 100  # in a plain header
_TAR_EXTENSIONS = b"xgLK"  # the types of header that only add to the next one


class Archive(ABC):
    members: Mapping[str, Any]  # its files, by their paths
    gdal_prefix: str
    not_unicode: frozenset[str] = frozenset()  # the members whose names may be garbled

    @abstractmethod
    def read(self, name: str) -> bytes: ...

    def gdal_name(self, path: Path, name: str) -> str:
        """Of a member of this archive, which is at `path`."""
        return f"{self.gdal_prefix}{path}/{name}"

    def has_folder(self, folder: str) -> bool:
        return bool(self._span(folder))

    def below(self, folder: str) -> list[str]:
        """The members in a folder, at any depth. With no folder, all of them."""
        return [self._names[index] for index in self._span(folder)] if folder else self._names

    @cached_property
    def _names(self) -> list[str]:
        return sorted(self.members)

    def _span(self, folder: str) -> range:
        # "0" is the character after "/".
        return range(bisect_left(self._names, f"{folder}/"), bisect_left(self._names, f"{folder}0"))


def split_at_archive(path: Path) -> tuple[Path, str] | None:
    """The archive that a path leads into, and the rest of the path."""
    parts = path.parts  # `parents` would take longer than a small image's decoding
    for count in range(len(parts), 0, -1):
        is_named_so = parts[count - 1].lower().endswith(ARCHIVE_SUFFIXES)
        if is_named_so and (archive := Path(*parts[:count])).is_file():
            return archive, "/".join(parts[count:])
    return None


def open_archive(path: Path) -> Archive:
    # A forked process shares its parent's file position, so it needs a handle of its own.
    status = path.stat()
    return _cached(path.absolute(), status.st_mtime_ns, status.st_size, os.getpid())


@lru_cache(maxsize=4)
def _cached(path: Path, *_key: int) -> Archive:
    return _Zip(path) if path.suffix.lower() == ".zip" else _Tar(path)


class _Zip(Archive):
    gdal_prefix = "/vsizip/"

    def __init__(self, path: Path) -> None:
        file = _CountingReader(path)
        weakref.finalize(self, file.close)
        try:
            self._file = zipfile.ZipFile(file)
        except (zipfile.BadZipFile, NotImplementedError, UnicodeError) as error:
            raise _damaged(path, "zip", error) from error
        file.is_listed = True
        entries = self._file.infolist()
        _check_unpacked(str(path), sum(info.file_size for info in entries), path.stat().st_size)
        named = {_normal(_zip_name(info)): info for info in entries}
        self.members = {name: info for name, info in named.items() if not name.endswith("/")}
        self.not_unicode = frozenset(name for name, x in named.items() if _is_in_code_page(x))

    def read(self, name: str) -> bytes:
        member = self.members[name]
        _check_unpacked("it", member.file_size, member.compress_size, MOST_FILE_BYTES)
        return self._file.read(member)


class _CountingReader(io.BufferedReader):
    """`zipfile` reads a zip's directory at once, and makes an object of each entry, whatever
    number the zip states. So they are counted as that read is asked for."""

    def __init__(self, path: Path) -> None:
        super().__init__(io.FileIO(path))
        self._path = path
        self.is_listed = False

    def read(self, size: int | None = -1, /) -> bytes:
        if not self.is_listed and size and size > MOST_ENTRIES * _LEAST_ZIP_ENTRY_BYTES:
            start = self.tell()
            count = 0
            rest = b""
            while self.tell() < start + size and (chunk := super().read(_CHUNK_BYTES)):
                count += (rest + chunk).count(_ZIP_ENTRY)
                rest = chunk[1 - len(_ZIP_ENTRY) :]
                _check_entries(self._path, count)
            self.seek(start)
        return super().read(size)


class _Tar(Archive):
    """A compressed one can only be read from its start, so it is unpacked to a nameless file."""

    gdal_prefix = "/vsitar/"

    def __init__(self, path: Path) -> None:
        import lzma
        import tarfile
        import zlib

        try:
            self._file = _decompressed(path)
            self._lock = Lock()
            weakref.finalize(self, self._file.close)
            _count_tar_entries(path, self._file)
            self._tar = tarfile.open(fileobj=self._file, mode="r:")  # noqa: SIM115
            members = {}
            for count, entry in enumerate(self._tar, 1):
                _check_entries(path, count)
                if entry.isfile() or entry.islnk():
                    members[_normal(entry.name)] = entry
            self.members = members
            self._file.seek(self._tar.offset)
            if set(self._file.read(tarfile.BLOCKSIZE)) != {0}:  # which `tarfile` takes for the end
                raise EOFError("it ends too soon")
        except (EOFError, OSError, lzma.LZMAError, tarfile.TarError, zlib.error) as error:
            if getattr(error, "errno", None):
                raise
            raise _damaged(path, "tar", error) from error

    def read(self, name: str) -> bytes:
        size = self.members[name].size
        _check_unpacked("it", size, size, MOST_FILE_BYTES)
        with self._lock:
            file = self._tar.extractfile(self.members[name])
            return file.read(MOST_FILE_BYTES) if file else b""

    def gdal_name(self, path: Path, name: str) -> str:
        """GDAL doesn't read the PAX header with a long name, so such a member goes by its place."""
        member = self.members.get(name)
        if member is None or len(member.pax_headers.get("path", "")) <= _TAR_NAME_LENGTH:
            return super().gdal_name(path, name)
        whole = path if path.suffix.lower() == ".tar" else f"/vsigzip/{path}"
        return f"/vsisubfile/{member.offset_data}_{member.size},{whole}"


def _decompressed(path: Path) -> IO[bytes]:
    import tempfile

    with path.open("rb") as file:
        start = file.read(8)
    module = next((name for mark, name in _COMPRESSIONS.items() if start.startswith(mark)), None)
    if module is None:
        return path.open("rb")
    plain = tempfile.TemporaryFile()  # noqa: SIM115
    packed = path.stat().st_size
    with import_module(module).open(path) as file:
        while chunk := file.read(_CHUNK_BYTES):
            plain.write(chunk)
            _check_unpacked(str(path), plain.tell(), packed)
    plain.seek(0)
    return plain


def _count_tar_entries(path: Path, file: IO[bytes]) -> None:
    """`tarfile` would take a minute and a gigabyte to reach the limit."""
    end = file.seek(0, io.SEEK_END)
    place = 0
    count = 0
    while count + (end - place) // _TAR_BLOCK > MOST_ENTRIES:
        file.seek(place)
        header = file.read(_TAR_BLOCK)
        size = header[124:136].strip(b"\0 ")
        if not size or size.strip(b"01234567"):
            break  # at the end, or at a header that is left to `tarfile`
        if header[156] not in _TAR_EXTENSIONS:
            count += 1
        _check_entries(path, count)
        place += _TAR_BLOCK * (1 + (int(size, 8) + _TAR_BLOCK - 1) // _TAR_BLOCK)
    file.seek(0)


def _check_entries(path: Path, count: int) -> None:
    if count > MOST_ENTRIES:
        raise RsedgeError(
            f"{path} has over {MOST_ENTRIES:,} entries, which is the limit for an archive. "
            "Unpack it, and give the folder."
        )


def _check_unpacked(what: str, size: int, packed: int, most: int = _MOST_UNPACKED_BYTES) -> None:
    if size > most or (size > _SUSPECT_BYTES and size > _MOST_RATIO * packed):
        raise RsedgeError(
            f"{what} would unpack to {size / 1e9:,.1f} GB or more, which is over the limit for its "
            "size. If you trust the archive, unpack it yourself."
        )


def _damaged(path: Path, kind: str, error: Exception) -> RsedgeError:
    return RsedgeError(
        f"{path} is damaged or not a {kind} ({first_line(error)}). Copy or download it again."
    )


def _zip_name(info: zipfile.ZipInfo) -> str:
    if info.flag_bits & _UTF8_NAME:
        return info.filename
    try:  # macOS and Info-ZIP write UTF-8 without saying so
        return info.filename.encode("cp437").decode("utf-8")
    except UnicodeError:
        return info.filename


def _is_in_code_page(info: zipfile.ZipInfo) -> bool:
    """Windows writes the names in its own code page, and the zip doesn't say which that is."""
    if info.flag_bits & _UTF8_NAME or info.filename.isascii():
        return False
    return _zip_name(info) == info.filename


def _normal(name: str) -> str:
    name = unicodedata.normalize("NFC", name).replace("\\", "/")
    return name.lstrip("/").removeprefix("./") or "/"
