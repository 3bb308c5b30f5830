"""Whether a file that is being copied has all of itself, by its own structure and by its writer."""

import os
import signal
import struct
import warnings
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO

from ..storage.signatures import TIFF_SIGNATURES

MOST_PARTS = 4096  # directories of a TIFF, or boxes of an MP4, that are looked at

_TAIL_BYTES = 2**12
_ENDINGS = {
    b"\xff\xd8\xff": b"\xff\xd9",
    b"\0\0\0\x0cjP": b"\xff\xd9",
    b"\x89PNG": b"IEND\xaeB`\x82",
}
_TIFF_DATA = ((273, 279), (324, 325))  # the offsets and sizes of strips, and of tiles


def looks_whole(path: Path) -> bool | None:
    """None for a format whose structure doesn't tell. Raises OSError."""
    with path.open("rb") as file:
        size = os.fstat(file.fileno()).st_size
        head = file.read(16)
        if len(head) < 16 or not any(head):  # a copy may set the size before it writes
            return False
        for start, ending in _ENDINGS.items():
            if head.startswith(start):
                file.seek(max(size - _TAIL_BYTES, 0))
                return file.read().rstrip(b"\0\xff").endswith(ending)
        if head.startswith(TIFF_SIGNATURES):
            return _is_whole_tiff(file, head, size)
        if head[4:8] == b"ftyp":
            return _are_whole_boxes(file, size)
        if head.startswith(b"RIFF") and head[8:12] == b"WEBP":
            return int.from_bytes(head[4:8], "little") + 8 <= size
        if head.startswith(b"BM"):
            return int.from_bytes(head[2:6], "little") <= size
    return None


def _is_whole_tiff(file: BinaryIO, head: bytes, size: int) -> bool | None:
    from PIL.TiffImagePlugin import ImageFileDirectory_v2

    if head.startswith(b"MM\0+"):  # which Pillow doesn't read
        return None
    tags = ImageFileDirectory_v2(head if b"+" in head[2:4] else head[:8])
    seen = set[int]()
    while (place := tags.next) and place not in seen and len(seen) < MOST_PARTS:
        seen.add(place)
        try:
            file.seek(place)
            with warnings.catch_warnings():
                # Pillow only warns of a directory that is cut off.
                warnings.filterwarnings("error", module="PIL.TiffImagePlugin")
                tags.load(file)
                parts = [zip(tags[x], tags[y], strict=True) for x, y in _TIFF_DATA if x in tags]
                if max((x + y for part in parts for x, y in part), default=size + 1) > size:
                    return False
        except Exception:  # nearly any, from a directory that is half written
            return False
    return bool(seen)


def _are_whole_boxes(file: BinaryIO, size: int) -> bool | None:
    """Of an MP4 or an AVIF. One that is written in fragments is whole after each of them."""
    place = 0
    kinds = set[bytes]()
    for _ in range(MOST_PARTS):
        if place + 8 > size or b"moof" in kinds:
            break
        file.seek(place)
        length, kind, long_length = struct.unpack(">I4sQ", file.read(16).ljust(16, b"\0"))
        kinds.add(kind)
        length = long_length if length == 1 else length
        if length < 8:  # it runs to the end of the file, or is padding
            return None if b"moov" in kinds else False
        place += length
    if b"moof" in kinds:
        return None
    return place == size and b"mdat" in kinds and not kinds.isdisjoint((b"moov", b"meta"))


def is_being_written(path: Path) -> bool:
    """Linux refuses a read lease while a program has the file open for writing.

    It tells only the file's owner and root, and nothing of other machines' writers.
    """
    with suppress(ImportError, AttributeError, OSError), path.open("rb") as file:
        import fcntl

        # A writer that comes during the lease raises a signal, and the default one would kill us.
        fcntl.fcntl(file, fcntl.F_SETSIG, signal.SIGURG)
        try:
            fcntl.fcntl(file, fcntl.F_SETLEASE, fcntl.F_RDLCK)
        except BlockingIOError:
            return _is_local(file)
    return False


def _is_local(file: BinaryIO) -> bool:
    """NFS and SMB refuse most leases, whoever writes."""
    device = os.fstat(file.fileno()).st_dev
    number = f"{os.major(device)}:{os.minor(device)}"
    for line in Path("/proc/self/mountinfo").read_text(errors="replace").splitlines():
        if line.split()[2] == number:
            return not line.partition(" - ")[2].startswith(("nfs", "cifs", "smb"))
    return True
