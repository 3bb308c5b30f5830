"""A stream's sound frames, as soon as each can be decoded."""

import math
import time
from collections.abc import Callable, Generator, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

from ...imagery.failures import image_errors
from ...imagery.preprocessing import Pixels
from ...progress import log
from ..data_tracks import DataPacket
from ..decoding import Renderer
from ..decoding.bitstream import header_reader
from ..decoding.damage import Decoded, decode_packets
from ..decoding.skipping import Passed
from .clocks import Stamp
from .outages import time_of_day
from .receiver import Connection, Receiver, VideoPacket
from .transports import PATIENCE

_MOST_BEHIND = 0.5  # seconds, beyond which decoding skips to the newest key frame
_MOST_HELD = 64  # frames that a decoder may give out of order
_DRAIN = 0.2  # seconds for which what has arrived is still decoded after a stop


@dataclass(frozen=True)
class LiveFrame:
    """Most frames of a fast stream are dropped, so its pixels are made only on demand."""

    stamp: Stamp
    decoded: Decoded
    renderer: Renderer

    @property
    def size(self) -> tuple[int, int]:
        return self.renderer.size(self.decoded)

    @property
    def nbytes(self) -> int:
        return sum(plane.buffer_size for plane in self.decoded.frame.planes)

    def pixels(self) -> Pixels:
        return self.renderer.pixels(self.decoded)


class LiveVideo:
    """Its port is open once it is made.

    Args:
        on_data: Takes each packet of the stream's other tracks, before the frames of its time.
        may_skip: Whether frames may go undecoded, to catch up.

    Attributes:
        skipped: How many did.
        damaged: How many frames arrived, but were damaged or made from one that was lost.
    """

    def __init__(
        self,
        source: str,
        name: str,
        bgr: bool,
        on_data: Callable[[DataPacket], None],
        may_skip: bool,
    ) -> None:
        self.skipped = 0
        self.damaged = 0
        self._name = name
        self._on_data = on_data
        self._may_skip = may_skip
        self._stamps: dict[int, Stamp] = {}  # of the packets in the decoder, by their numbers
        self._count = 0
        self._latest: LiveFrame | None = None
        self._ends_at = math.inf
        self._warned_at = -math.inf
        self._receiver = Receiver(source, name, bgr)

    @property
    def is_recording(self) -> bool:
        return self._receiver.transport.is_recording

    def frames(self) -> Generator[LiveFrame, None, None]:
        with suppress(EOFError):
            while time.monotonic() < self._ends_at:
                if isinstance(item := self._receiver.take(), Connection):
                    yield from self._of_connection(item)

    def stop(self) -> None:
        """From any thread. `frames` ends after those that have arrived."""
        self._receiver.stop()
        self._ends_at = min(self._ends_at, time.monotonic() + _DRAIN)

    def _of_connection(self, connection: Connection) -> Iterator[LiveFrame]:
        began_at = time.monotonic()
        has_begun = False
        shown = decode_packets(connection.codec, self._packets(connection.codec))
        for decoded in _naming_errors(shown, self._name):
            if isinstance(decoded, Decoded) and (
                stamp := self._stamps.pop(decoded.frame.pts, None)
            ):
                has_begun = True
                self._receiver.transport.sound_at = time.monotonic()
                yield self._frame(decoded, stamp, connection.renderer)
            elif decoded is None and has_begun:
                self.damaged += 1
                self._warn("has lost data at %s, so no frame gets a label until a key frame.")
            elif time.monotonic() - began_at > PATIENCE / 2:
                self._warn("has no key frame yet at %s. Let its encoder send one every second.")

    def _frame(self, decoded: Decoded, stamp: Stamp, renderer: Renderer) -> LiveFrame:
        renderer.note(decoded)
        before = self._latest
        if before is not None:  # a raw stream's times are in the order of decoding
            stamp = replace(stamp, time=max(stamp.time, before.stamp.time))
        self._latest = frame = LiveFrame(stamp, decoded, renderer)
        if before is not None and before.size != frame.size:
            log.info("%s has changed its size to %d x %d.", self._name, *frame.size)
        return frame

    def _packets(self, codec: Any) -> Iterator[Any]:
        """As `decode_packets` takes them."""
        yield None  # a stream is joined anywhere, so it has lost its start
        while (item := self._take()) is not None:
            if (entry := self._newest_entry(item, codec)) is not None:
                while item is not entry:
                    self.skipped += 1
                    item = self._take()
                    if item is None:
                        return
                yield Passed(self._count)
            if item.is_damaged or item.follows_loss:
                yield None
            if not item.is_damaged:
                yield self._numbered(item)

    def _take(self) -> VideoPacket | None:
        with suppress(EOFError):
            if time.monotonic() < self._ends_at:
                item = self._receiver.take()
                if isinstance(item, VideoPacket):
                    for packet in item.data:
                        self._on_data(packet)
                    return item
        return None

    def _newest_entry(self, item: VideoPacket, codec: Any) -> VideoPacket | None:
        """A later packet to go on from, if decoding has fallen behind."""
        is_behind = time.monotonic() - item.stamp.arrival > _MOST_BEHIND
        if not is_behind or not self._may_skip or self.is_recording:
            return None
        headers = header_reader(codec)
        for later in reversed(self._receiver.waiting()):
            is_key = later.packet.is_keyframe and not later.is_damaged
            is_old = later.stamp.arrival - item.stamp.arrival > _MOST_BEHIND
            if is_key and is_old and headers is not None and headers(later.packet).is_entry:
                return later
        return None

    def _numbered(self, item: VideoPacket) -> Any:
        """Its frame will have the same number."""
        self._count += 1
        self._stamps.pop(self._count - _MOST_HELD, None)
        self._stamps[self._count] = item.stamp
        item.packet.pts = self._count
        item.packet.dts = None
        return item.packet

    def _warn(self, message: str) -> None:
        if (now := time.monotonic()) - self._warned_at > PATIENCE:
            self._warned_at = now
            log.warning(f"%s {message}", self._name, time_of_day())


def _naming_errors(frames: Iterator[Any], name: str) -> Iterator[Any]:
    with image_errors(name):
        yield from frames
