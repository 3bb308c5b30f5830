"""Signs that a part of a stream was lost, which FFmpeg's decoders would cover up."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from threading import Lock
from typing import Any

import av.logging

from ..decoding.bitstream import length_size, nal_units

_HEADER_BYTES = 1024  # of a NAL unit, which hold any sequence parameter set
_SLICE = 1
_IDR = 5
_SPS = 7
_BASIC_PROFILES = (66, 77, 88)  # the others state their chroma format
_LOSS_MESSAGES = ("RTP: missed", "bad cseq")

_lock = Lock()
_settings_before: list[tuple[int | None, bool]] = []  # one for each capture


@contextmanager
def captured_log() -> Iterator[list[Any]]:
    """FFmpeg's warnings in this thread. PyAV's settings are the process's, and are put back."""
    with _lock:
        level = av.logging.get_level()
        _settings_before.append((level, av.logging.get_skip_repeated()))
        av.logging.set_level(max(level or 0, av.logging.WARNING))
        av.logging.set_skip_repeated(False)
    try:
        with av.logging.Capture() as entries:
            yield entries
    finally:
        with _lock:
            level, skips_repeated = _settings_before.pop()
            av.logging.set_level(level)
            av.logging.set_skip_repeated(skips_repeated)


def reports_loss(entry: tuple[int, str, str]) -> bool:
    return any(words in entry[2] for words in _LOSS_MESSAGES)


class _Bits:
    """Raises EOFError beyond its end."""

    def __init__(self, unit: bytes) -> None:
        content = unit[1:_HEADER_BYTES].replace(b"\0\0\x03", b"\0\0")
        self._value = int.from_bytes(content, "big")
        self._left = 8 * len(content)

    def take(self, count: int) -> int:
        if count > self._left:
            raise EOFError
        self._left -= count
        return self._value >> self._left & (1 << count) - 1

    def golomb(self) -> int:
        zeros = 0
        while not self.take(1):
            zeros += 1
        return (1 << zeros) - 1 + self.take(zeros)

    def skip_golombs(self, count: int) -> None:
        for _ in range(count):
            self.golomb()


@dataclass(frozen=True)
class _Sequence:
    """What a sequence parameter set says of its slices' `frame_num`, by H.264's 7.3.2.1."""

    bits: int
    has_colour_planes: bool
    allows_gaps: bool

    @classmethod
    def of(cls, unit: bytes) -> "_Sequence":
        fields = _Bits(unit)
        profile = fields.take(24) >> 16
        fields.skip_golombs(1)
        has_colour_planes = False
        if profile not in _BASIC_PROFILES:
            is_full_chroma = fields.golomb() == 3
            has_colour_planes = is_full_chroma and bool(fields.take(1))
            fields.skip_golombs(2)
            fields.take(1)
            if fields.take(1):
                _skip_scaling_lists(fields, 12 if is_full_chroma else 8)
        bits = fields.golomb() + 4
        order = fields.golomb()
        if order == 0:
            fields.skip_golombs(1)
        elif order == 1:
            fields.take(1)
            fields.skip_golombs(2)
            fields.skip_golombs(fields.golomb())
        fields.skip_golombs(1)
        return cls(bits, has_colour_planes, allows_gaps=bool(fields.take(1)))

    def frame_number(self, unit: bytes) -> int:
        fields = _Bits(unit)
        fields.skip_golombs(3)
        if self.has_colour_planes:
            fields.take(2)
        return fields.take(self.bits)


def _skip_scaling_lists(fields: _Bits, count: int) -> None:
    for index in range(count):
        if not fields.take(1):
            continue
        scale = 8
        for _ in range(16 if index < 6 else 64):
            code = fields.golomb()
            scale = (scale + ((code + 1) // 2 if code % 2 else -code // 2)) % 256
            if not scale:
                break


class FrameNumbers:
    """H.264 numbers the frames that others are made from. FFmpeg makes up one that is missing.

    So this finds whole frames that were lost before a server or a relay, whose own link is sound.
    """

    def __init__(self, codec: Any) -> None:
        self._applies = codec.name == "h264" and length_size(codec) is None
        self._sequence: _Sequence | None = None
        self._latest: int | None = None
        self.has_gap_before(codec.extradata or b"")

    def has_gap_before(self, content: bytes) -> bool:
        """It takes each packet in turn."""
        with suppress(EOFError):
            for unit in filter(None, nal_units(content, None)) if self._applies else ():
                kind = unit[0] & 0x1F
                if kind == _SPS:
                    self._sequence = _Sequence.of(unit)
                elif kind in (_SLICE, _IDR) and self._sequence is not None:
                    return self._is_gap(self._sequence, unit)
        return False

    def _is_gap(self, sequence: _Sequence, unit: bytes) -> bool:
        number = sequence.frame_number(unit)
        is_gap = False
        if self._latest is not None and unit[0] & 0x1F != _IDR and not sequence.allows_gaps:
            is_gap = (number - self._latest) % (1 << sequence.bits) > 1
        if unit[0] >> 5:  # it is a reference
            self._latest = number
        return is_gap
