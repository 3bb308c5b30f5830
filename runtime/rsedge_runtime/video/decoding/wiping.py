"""Overwritten packets of H.264 and H.265, which FFmpeg may decode with no complaint.

A card's lost sector reads as zeros, and the syntax allows no run of those within a slice of a
picture. And what has overwritten the start of one packet began in the packet before it.
"""

from collections.abc import Iterator
from itertools import chain, pairwise
from typing import Any

from .bitstream import NAL_CODECS, is_slice, length_size, nal_units

_ZEROS = bytes(16)


def without_wiped(packets: Iterator[Any], codec: Any) -> Iterator[Any]:
    """With None for each packet that has been overwritten in part."""
    if codec.name not in NAL_CODECS:
        yield from packets
        return
    size = length_size(codec)
    contents = ((x, b"" if x is None else bytes(x)) for x in chain(packets, [None]))
    for (packet, content), (_, following) in pairwise(contents):
        # Other units, such as a camera's own metadata, don't always keep to the syntax.
        is_wiped = _ZEROS in content and any(
            is_slice(unit, codec.name) and _ZEROS in unit.rstrip(b"\0")
            for unit in nal_units(content, size)
        )
        yield None if is_wiped or _has_lost_its_start(following, size) else packet


def _has_lost_its_start(content: bytes, length_size: int | None) -> bool:
    if length_size is None or not content:
        return False
    return not 0 < int.from_bytes(content[:length_size], "big") < len(content)
