"""Keeping from the decoder the packets that no wanted frame needs.

Packets before the next wanted time are held back. At a key frame, those that are held are dropped.
At a wanted frame they are decoded, but for those that no other frame is made from. Wherever damage
or odd timestamps raise a doubt, everything is decoded.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

from .bitstream import Headers, header_reader

# A decoder's frames come this many packets late at most. Only after them does a frame's timestamp
# surely belong to the same recording as the next packet's.
_SETTLING_PACKETS = 48
_MOST_REORDERING = 0.5  # seconds
_MOST_LEADING_PICTURES = 32
_MOST_HELD_BYTES = 64 * 2**20
_MOST_HELD_PICTURES = 4096
_SECOND_FIELD_WITHIN = 0.75  # frames
_HOLE = 1.5  # frames from one timestamp to the next


@dataclass(frozen=True)
class Passed:
    """The frames up to this timestamp have been dropped, and what follows needs none of them."""

    timestamp: int


@dataclass
class _Picture:
    """A frame's packet, or one for each of its fields."""

    packets: list[Any]
    timestamp: int | None  # None where there is a doubt
    headers: Headers = field(default_factory=Headers)


class Skipper:
    """Whoever takes the frames says what it has seen, and what it wants next."""

    def __init__(self, stream: Any, timestamp_of: Callable[[Any], int | None]) -> None:
        codec = stream.codec_context
        self._read_headers = header_reader(codec)
        self._timestamp_of = timestamp_of
        self._unit = float(stream.time_base)
        # H.264 may have a packet for each field, and may refer to frames shown before a key frame.
        self._is_h264 = codec.name == "h264"
        self._frame_ticks = 1 / float(stream.guessed_rate or math.inf) / self._unit
        self._field_ticks = 0.0
        if self._is_h264 and codec.framerate:
            self._field_ticks = _SECOND_FIELD_WITHIN / float(codec.framerate) / self._unit
        self._due = -math.inf
        self._settling = 0
        self._has_met_damage = False
        self._top_layer = 0

    def skip_ahead(self, frame: Any, seconds: float) -> None:
        """No frame is wanted before so many seconds after this sound one."""
        timestamp = self._timestamp_of(frame)
        has_unknown_fields = self._is_h264 and frame.interlaced_frame and not self._field_ticks
        if timestamp is not None and not self._settling and not has_unknown_fields:
            self._due = timestamp + seconds / self._unit

    def note_damage(self) -> None:
        """Some decoders report a missing frame as damage even if nothing needs it."""
        self._due = -math.inf
        self._has_met_damage = True

    def needed(self, packets: Iterator[Any]) -> Iterator[Any]:
        """With a `Passed` wherever it jumps. None, which stands for a lost packet, is kept."""
        if self._read_headers is None:
            yield from packets
            return
        held: list[_Picture] = []
        held_bytes = 0
        latest = 0
        for first, *leading in _with_leading(self._pictures(packets, self._read_headers)):
            if held and first.timestamp is not None and first.headers.is_entry:
                has_hole = first.timestamp - latest > (len(leading) + _HOLE) * self._frame_ticks
                # If a wanted frame is missing, only the decoder can tell whether that is damage.
                if has_hole and self._is_wanted(first):
                    self._stop_for_a_while()
                elif not any(map(self._is_wanted, leading)):
                    yield Passed(latest)
                    held = []
                    leading = leading if self._is_h264 else []  # they may need what was dropped
            pictures = [first, *leading]
            held_bytes = (held_bytes if held else 0) + _bytes_of(pictures)
            held += pictures
            for picture in pictures:  # after a doubt, the timestamps may have started again
                latest = 0 if picture.timestamp is None else max(latest, picture.timestamp)
            is_full = held_bytes > _MOST_HELD_BYTES or len(held) > _MOST_HELD_PICTURES
            if is_full or any(map(self._is_wanted, pictures)):
                yield from self._released(held)
                held = []
        if held:
            yield Passed(latest)

    def _stop_for_a_while(self) -> None:
        self._due = -math.inf
        self._settling = _SETTLING_PACKETS

    def _is_wanted(self, picture: _Picture) -> bool:
        return picture.timestamp is None or picture.timestamp >= self._due

    def _released(self, held: list[_Picture]) -> Iterator[Any]:
        for picture in held:
            is_spare = picture.headers.is_disposable and picture.headers.layer == self._top_layer
            if self._is_wanted(picture) or not is_spare or self._has_met_damage:
                yield from picture.packets

    def _pictures(
        self, packets: Iterator[Any], read_headers: Callable[[Any], Headers]
    ) -> Iterator[_Picture]:
        continuity = _Continuity(_MOST_REORDERING / self._unit)
        previous = None
        for packet in packets:
            timestamp = None if packet is None else self._timestamp_of(packet)
            headers = Headers() if packet is None else read_headers(packet)
            self._top_layer = max(self._top_layer, headers.layer)
            self._settling = max(self._settling - 1, 0)
            if not continuity.holds(packet, timestamp, headers):
                timestamp = None
                self._stop_for_a_while()
            picture = _Picture([packet], timestamp, headers)
            if previous is not None and self._are_fields(previous, picture):
                previous.packets.append(packet)
                continue
            if previous is not None:
                yield previous
            previous = picture
        if previous is not None:
            yield previous

    def _are_fields(self, first: _Picture, second: _Picture) -> bool:
        if first.timestamp is None or second.timestamp is None or len(first.packets) > 1:
            return False
        is_alike = first.headers.is_disposable == second.headers.is_disposable
        return is_alike and 0 < second.timestamp - first.timestamp < self._field_ticks


class _Continuity:
    """Whether each packet simply carries on from those before it."""

    def __init__(self, most_reordering: float) -> None:
        self._most_reordering = most_reordering
        self._latest = -math.inf
        self._decoding_time = -math.inf
        self._parameters: dict[int, bytes] | None = None

    def holds(self, packet: Any, timestamp: int | None, headers: Headers) -> bool:
        known = headers.parameters if self._parameters is None else self._parameters
        has_new_parameters = not headers.parameters.items() <= known.items()
        self._parameters = {**known, **headers.parameters}
        if timestamp is None:
            return False
        goes_back = timestamp < self._latest - self._most_reordering
        if packet.dts is not None:
            goes_back |= packet.dts <= self._decoding_time
            self._decoding_time = packet.dts
        self._latest = timestamp if goes_back else max(self._latest, timestamp)
        return not (goes_back or has_new_parameters)


def _with_leading(pictures: Iterator[_Picture]) -> Iterator[list[_Picture]]:
    """Each alone, but an entry with the pictures that come after it and are shown before it."""
    group: list[_Picture] = []
    for picture in pictures:
        if group and _leads(picture, group):
            group.append(picture)
            continue
        if group:
            yield group
        group = [picture]
        if not picture.headers.is_entry:
            yield group
            group = []
    if group:
        yield group


def _leads(picture: _Picture, group: list[_Picture]) -> bool:
    entry = group[0].timestamp
    if entry is None or len(group) > _MOST_LEADING_PICTURES:
        return False
    return picture.timestamp is None or picture.timestamp < entry


def _bytes_of(pictures: list[_Picture]) -> int:
    return sum(packet.size for each in pictures for packet in each.packets if packet is not None)
