"""KLV packets of MISB ST 0601 and of its predecessor ST 0104, as values by name."""

import math
import struct
from collections.abc import Iterator
from dataclasses import dataclass

MOST_PACKET_BYTES = 2**16

Values = dict[str, float | None]  # None says that a value is no longer known

_PREFIX = bytes.fromhex("060e2b34")  # of every universal key
_KEY_BYTES = 16
_MOST_LENGTH_BYTES = 8
_CHECKSUM = b"\x01\x02"  # its tag and length


def _unversioned(key: bytes) -> bytes:
    """The eighth byte only tells which edition of the register first had the key."""
    return key[:7] + key[8:]


_ST_0601 = _unversioned(bytes.fromhex("060e2b34020b01010e01030101000000"))
_ST_0104 = _unversioned(bytes.fromhex("060e2b34020101010e01010201010000"))


@dataclass(frozen=True)
class _Mapped:
    """An integer whose range stands for `low` to `high`. It is signed if they are opposites."""

    name: str
    size: int
    low: float
    high: float

    def value(self, content: bytes) -> float | None:
        if len(content) != self.size:
            return None
        span = self.high - self.low
        if self.low != -self.high:
            return self.low + int.from_bytes(content, "big") * span / float(256**self.size - 1)
        number = int.from_bytes(content, "big", signed=True)
        is_out_of_range = number == -(256**self.size) // 2
        return None if is_out_of_range else number * span / float(256**self.size - 2)


@dataclass(frozen=True)
class _Imapb:
    """A number of any length, by ST 1201."""

    name: str
    low: float
    high: float

    def value(self, content: bytes) -> float | None:
        if not 0 < len(content) <= _MOST_LENGTH_BYTES or content[0] > 0x80:  # infinite, or NaN
            return None
        step = 2.0 ** (math.ceil(math.log2(self.high - self.low)) - 8 * len(content) + 1)
        return step * (int.from_bytes(content, "big") + math.floor(self.low / step))


_CORNERS = [f"{axis} {corner}" for corner in range(1, 5) for axis in ("latitude", "longitude")]
_LOCAL_TAGS: dict[int, _Mapped | _Imapb] = {
    5: _Mapped("heading", 2, 0, 360),
    6: _Mapped("pitch", 2, -20, 20),
    7: _Mapped("roll", 2, -50, 50),
    13: _Mapped("latitude", 4, -90, 90),
    14: _Mapped("longitude", 4, -180, 180),
    15: _Mapped("altitude", 2, -900, 19_000),
    16: _Mapped("fov across", 2, 0, 180),
    17: _Mapped("fov down", 2, 0, 180),
    18: _Mapped("sensor azimuth", 4, 0, 360),
    19: _Mapped("sensor elevation", 4, -180, 180),
    20: _Mapped("sensor roll", 4, 0, 360),
    21: _Mapped("slant range", 4, 0, 5_000_000),
    23: _Mapped("latitude centre", 4, -90, 90),
    24: _Mapped("longitude centre", 4, -180, 180),
    25: _Mapped("altitude centre", 2, -900, 19_000),
    **{26 + x: _Mapped(f"offset {name}", 2, -0.075, 0.075) for x, name in enumerate(_CORNERS)},
    75: _Mapped("ellipsoid height", 2, -900, 19_000),
    78: _Mapped("ellipsoid height centre", 2, -900, 19_000),
    **{82 + x: _Mapped(_CORNERS[x], 4, -90, 90) for x in range(0, 8, 2)},
    **{82 + x: _Mapped(_CORNERS[x], 4, -180, 180) for x in range(1, 8, 2)},
    90: _Mapped("full pitch", 4, -90, 90),
    91: _Mapped("full roll", 4, -90, 90),
    104: _Imapb("extended ellipsoid height", -900, 40_000),
    112: _Imapb("course", 0, 360),
    113: _Imapb("height", -900, 40_000),
}
# The second halves of ST 0104's keys. Each has a floating-point number.
_UNIVERSAL_KEYS = {
    "0701020102040200": "latitude",
    "0701020102060200": "longitude",
    "0701020102020000": "altitude",
    "0420020101080000": "fov across",
    "04200201010a0100": "fov down",
    "0701080101000000": "slant range",
    "0701020103020000": "latitude centre",
    "0701020103040000": "longitude centre",
    "0701020103160000": "altitude centre",
    "0701100102000000": "angle to north",
    **{f"0701020103{0x07 + x:02x}0100": f"latitude {x + 1}" for x in range(4)},
    **{f"0701020103{0x0B + x:02x}0100": f"longitude {x + 1}" for x in range(4)},
}
_FLOATS = {4: struct.Struct(">f"), 8: struct.Struct(">d")}


class _DamageError(Exception):
    pass


class PacketReader:
    """Takes a stream's bytes in pieces of any size. After damage, it finds the next packet."""

    def __init__(self) -> None:
        self.damaged = 0
        self._rest = b""

    def feed(self, content: bytes) -> list[Values]:
        """The packets that end in this piece."""
        data = self._rest + content
        packets: list[Values] = []
        start = 0
        while (found := data.find(_PREFIX, start)) >= 0:
            try:
                values, end = _packet_at(data, found)
            except _DamageError:
                self.damaged += 1
                values, end = None, found + len(_PREFIX)
            if end > len(data):
                self._rest = data[found:]
                return packets
            if values is not None:
                packets.append(values)
            start = end
        self._rest = data[max(start, len(data) - len(_PREFIX) + 1) :]
        return packets


def _packet_at(data: bytes, start: int) -> tuple[Values | None, int]:
    """Its values, if it is whole and of a known kind; and where to go on."""
    body = start + _KEY_BYTES
    if body >= len(data):
        return None, body + 1
    key = _unversioned(data[start:body])
    if key not in (_ST_0601, _ST_0104):  # a length that may be damaged is no way past it
        return None, start + len(_PREFIX)
    length, body = _length_at(data, body)
    if length > MOST_PACKET_BYTES:
        raise _DamageError
    end = body + length
    if end > len(data):
        if data.find(data[start : start + _KEY_BYTES], body) >= 0:  # the next has begun
            raise _DamageError
        return None, end
    if key == _ST_0104:
        return dict(_universal_set(data[body:end])), end
    if (
        data[end - 4 : end - 2] != _CHECKSUM
        or checksum(data[start : end - 2]) != data[end - 2 : end]
    ):
        raise _DamageError
    return dict(_local_set(data[body:end])), end


def checksum(content: bytes) -> bytes:
    """ST 0601's sum of 16-bit words."""
    total = (sum(content[::2]) << 8) + sum(content[1::2])
    return (total & 0xFFFF).to_bytes(2, "big")


def _length_at(data: bytes, start: int) -> tuple[int, int]:
    """In BER's short or long form; and where it ends."""
    if start >= len(data):
        raise _DamageError
    if data[start] < 0x80:
        return data[start], start + 1
    end = start + 1 + data[start] - 0x80
    if not 0 < data[start] - 0x80 <= _MOST_LENGTH_BYTES:
        raise _DamageError
    return int.from_bytes(data[start + 1 : end], "big"), end


def _value_at(data: bytes, start: int) -> tuple[bytes, int]:
    length, start = _length_at(data, start)
    if start + length > len(data):
        raise _DamageError
    return data[start : start + length], start + length


def _local_set(data: bytes) -> Iterator[tuple[str, float | None]]:
    place = 0
    while place < len(data):
        first = place
        while place < len(data) - 1 and data[place] >= 0x80:  # a tag above 127 takes more bytes
            place += 1
        known = _LOCAL_TAGS.get(data[first])
        content, place = _value_at(data, place + 1)
        if known is not None:
            yield known.name, known.value(content)


def _universal_set(data: bytes) -> Iterator[tuple[str, float | None]]:
    place = 0
    while place < len(data):
        key = data[place : place + _KEY_BYTES]
        if not key.startswith(_PREFIX):
            raise _DamageError
        content, place = _value_at(data, place + _KEY_BYTES)
        name = _UNIVERSAL_KEYS.get(key[8:].hex())
        if name is not None and len(content) in _FLOATS:
            (value,) = _FLOATS[len(content)].unpack(content)
            yield name, value if math.isfinite(value) else None
