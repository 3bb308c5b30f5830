"""What a packet's headers say of its picture, without decoding it.

Only the first bytes of each unit are read. A packet that makes no sense gets the default `Headers`,
with which it is simply decoded.
"""

import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

NAL_CODECS = ("h264", "hevc")

_START_CODE = b"\0\0\x01"
_LENGTH_SIZE_AT = {"h264": 4, "hevc": 21}  # in the codec's configuration record
_H264_IDR = 5
_H264_PARAMETER_SETS = (7, 8)
_HEVC_RANDOM_ACCESS = range(16, 22)
_HEVC_NON_REFERENCE = range(0, 16, 2)
_HEVC_PARAMETER_SETS = (32, 33, 34)
_MPEG2_SEQUENCE = _START_CODE + b"\xb3"
_MPEG2_PICTURE = re.compile(_START_CODE + b"\0.(.)", re.DOTALL)
_MPEG2_MATRICES = re.compile(_START_CODE + b"\xb5[\x30-\x3f]")  # which outlast their picture
_MPEG4_LAYER = re.compile(_START_CODE + b"[\x20-\x2f].*?(?=" + _START_CODE + b")", re.DOTALL)
_MPEG4_PICTURE = re.compile(_START_CODE + b"\xb6(.)", re.DOTALL)
_RESET_BY_KEY_FRAMES = ("vp8", "vp9", "av1")


@dataclass(frozen=True, kw_only=True)
class Headers:
    """Of one packet."""

    is_entry: bool = False  # no frame that is shown after it needs an earlier packet
    is_disposable: bool = False  # no other frame of its temporal layer needs it
    layer: int = 0
    parameters: Mapping[int, bytes] = field(default_factory=dict)  # for later pictures too, by type


def header_reader(codec: Any) -> Callable[[Any], Headers] | None:
    """None for a codec of which too little is known."""
    if codec.name in NAL_CODECS:
        return partial(_h264 if codec.name == "h264" else _hevc, length_size(codec))
    if codec.codec.canonical_name in _RESET_BY_KEY_FRAMES or codec.codec.intra_only:
        return lambda packet: Headers(is_entry=packet.is_keyframe)
    return {"mpeg2video": _mpeg2, "mpeg4": _mpeg4}.get(codec.name)


def length_size(codec: Any) -> int | None:
    """The bytes before each NAL unit that give its length. None if start codes part the units."""
    record = codec.extradata or b""
    place = _LENGTH_SIZE_AT[codec.name]
    return (record[place] & 3) + 1 if len(record) > place and record[0] == 1 else None


def nal_units(content: bytes, length_size: int | None) -> Iterator[bytes]:
    if length_size is None:
        yield from content.split(_START_CODE)[1:]
        return
    start = length_size
    while length := int.from_bytes(content[start - length_size : start], "big"):
        yield content[start : start + length]
        start += length + length_size


def is_slice(unit: bytes, codec: str) -> bool:
    if not unit:
        return False
    return 1 <= _nal_type(unit, codec) <= _H264_IDR if codec == "h264" else unit[0] >> 1 < 32


def _nal_type(unit: bytes, codec: str) -> int:
    return unit[0] & 0x1F if codec == "h264" else unit[0] >> 1


def _h264(length_size: int | None, packet: Any) -> Headers:
    """Its other key frames may be the start of a gradual refresh, so they are no entries."""
    units = [unit for unit in nal_units(bytes(packet), length_size) if unit]
    slices = [unit for unit in units if is_slice(unit, "h264")]
    return Headers(
        is_entry={_nal_type(unit, "h264") for unit in slices} == {_H264_IDR},
        is_disposable={unit[0] >> 5 for unit in slices} == {0},
        parameters=_parameter_sets(units, "h264", _H264_PARAMETER_SETS),
    )


def _hevc(length_size: int | None, packet: Any) -> Headers:
    units = [unit for unit in nal_units(bytes(packet), length_size) if len(unit) > 1]
    slices = [unit for unit in units if is_slice(unit, "hevc")]
    types = {_nal_type(unit, "hevc") for unit in slices}
    return Headers(
        is_entry=bool(types) and types.issubset(_HEVC_RANDOM_ACCESS),
        is_disposable=bool(types) and types.issubset(_HEVC_NON_REFERENCE),
        layer=max(((unit[1] & 7) - 1 for unit in slices), default=0),
        parameters=_parameter_sets(units, "hevc", _HEVC_PARAMETER_SETS),
    )


def _parameter_sets(units: list[bytes], codec: str, types: tuple[int, ...]) -> dict[int, bytes]:
    found: dict[int, bytes] = {}
    for unit in units:
        if (kind := _nal_type(unit, codec)) in types:
            found[kind] = found.get(kind, b"") + unit.rstrip(b"\0")
    return found


def _mpeg2(packet: Any) -> Headers:
    """A picture's type is 1 for I, 2 for P and 3 for B. A packet may hold two fields."""
    content = bytes(packet)
    types = [header[0] >> 3 & 7 for header in _MPEG2_PICTURE.findall(content)]
    has_sequence = _MPEG2_SEQUENCE in content
    return Headers(
        is_entry=types[:1] == [1] and has_sequence,
        is_disposable=set(types) == {3} and not (has_sequence or _MPEG2_MATRICES.search(content)),
    )


def _mpeg4(packet: Any) -> Headers:
    """A picture's type is 0 for I, 1 for P and 2 for B."""
    content = bytes(packet)
    types = [header[0] >> 6 for header in _MPEG4_PICTURE.findall(content)]
    layer = _MPEG4_LAYER.search(content, endpos=1024)
    return Headers(
        is_entry=types == [0],
        is_disposable=types == [2],
        parameters={0: layer[0]} if layer else {},
    )
