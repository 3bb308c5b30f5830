"""Overwritten packets of H.264 and H.265, which FFmpeg may decode with no complaint.

A card's lost sector reads as zeros, and the syntax allows no run of those within a slice of a
picture. And what has overwritten the start of one packet began in the packet before it.
"""

from collections.abc import Iterator
from itertools import chain, pairwise
from typing import Any

_ZEROS = bytes(16)
_START_CODE = b"\0\0\x01"
_LENGTH_SIZE_AT = {"h264": 4, "hevc": 21}  # in the codec's configuration record


def without_wiped(packets: Iterator[Any], codec: Any) -> Iterator[Any]:
    """With None for each packet that has been overwritten in part."""
    if codec.name not in _LENGTH_SIZE_AT:
        yield from packets
        return
    length_size = _length_size(codec)
    contents = ((x, b"" if x is None else bytes(x)) for x in chain(packets, [None]))
    for (packet, content), (_, following) in pairwise(contents):
        is_wiped = _ZEROS in content and any(
            _is_slice(unit, codec.name) and _ZEROS in unit.rstrip(b"\0")
            for unit in _nal_units(content, length_size)
        )
        yield None if is_wiped or _has_lost_its_start(following, length_size) else packet


def _length_size(codec: Any) -> int | None:
    """The bytes before each NAL unit that give its length. None if start codes part the units."""
    record = codec.extradata or b""
    place = _LENGTH_SIZE_AT[codec.name]
    return (record[place] & 3) + 1 if len(record) > place and record[0] == 1 else None


def _has_lost_its_start(content: bytes, length_size: int | None) -> bool:
    if length_size is None or not content:
        return False
    return not 0 < int.from_bytes(content[:length_size], "big") < len(content)


def _nal_units(content: bytes, length_size: int | None) -> Iterator[bytes]:
    if length_size is None:
        yield from content.split(_START_CODE)[1:]
        return
    start = length_size
    while length := int.from_bytes(content[start - length_size : start], "big"):
        yield content[start : start + length]
        start += length + length_size


def _is_slice(unit: bytes, codec: str) -> bool:
    """Other units, such as a camera's own metadata, don't always keep to the syntax."""
    if not unit:
        return False
    return 1 <= unit[0] & 0x1F <= 5 if codec == "h264" else unit[0] >> 1 < 32
