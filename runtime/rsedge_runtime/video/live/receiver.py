"""A thread that takes a stream's packets as they come, and connects again whenever it breaks."""

import atexit
import time
from collections import deque
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import chain, pairwise
from threading import Condition, Event, Thread
from typing import Any

import av

from ...errors import RsedgeError
from ..container import RAW_FORMATS
from ..data_tracks import MOST_SKEW, DataPacket
from ..decoding import Renderer
from .clocks import Stamp, Timeline
from .losses import FrameNumbers
from .outages import STALL, LinkDownError, Outages
from .transports import open_transport

MOST_QUEUED_BYTES = 2**26
_PACKET_OVERHEAD = 2**10  # bytes
_MOST_WAITING = 256  # data packets between two frames
_LAST_WORDS = 0.35  # seconds for which a stop waits for the frames that FFmpeg holds


@dataclass(frozen=True)
class Connection:
    """The start of one. It ends with None."""

    codec: Any
    renderer: Renderer


@dataclass(frozen=True, kw_only=True)
class VideoPacket:
    packet: Any
    stamp: Stamp
    is_damaged: bool
    follows_loss: bool
    data: tuple[DataPacket, ...]  # which came before it


Item = Connection | VideoPacket | None


class Receiver:
    """Its port is open once it is made. One other thread takes the packets."""

    def __init__(self, source: str, name: str, bgr: bool) -> None:
        self._name = name
        self._bgr = bgr
        self._stopped = Event()
        self._outages = Outages(name, signs=3)  # two frames may come out of FFmpeg after a break
        self._timeline = Timeline()
        self._changed = Condition()
        self._queue = deque[Item]()
        self._queued_bytes = 0
        self._heard_at = time.monotonic()
        self._has_ended = False
        self._failure: Exception | None = None
        self.transport = open_transport(source, self._stopped, self._outages)
        # A daemon, because nothing can interrupt an RTSP server's silence before it times out.
        self._thread = Thread(target=self._run, name="rsedge-receiver", daemon=True)
        atexit.register(self._before_exit)
        self._thread.start()

    def take(self) -> Item:
        """Raises EOFError at the end, or the error that has ended it."""
        with self._changed:
            while not self._changed.wait_for(lambda: self._queue or self._has_ended, STALL / 10):
                if time.monotonic() - self._heard_at > STALL:
                    self._outages.down("no video arrives")
            if not self._queue:
                raise self._failure or EOFError
            item = self._queue.popleft()
            self._queued_bytes -= _bytes_of(item)
            self._changed.notify_all()
            return item

    def waiting(self) -> list[VideoPacket]:
        """Those of this connection that `take` would give at once."""
        packets = []
        with self._changed:
            for item in self._queue:
                if not isinstance(item, VideoPacket):
                    break
                packets.append(item)
        return packets

    def stop(self) -> None:
        self._stopped.set()
        with self._changed:
            self._changed.notify_all()
        if not self._has_ended:
            self._join(_LAST_WORDS)
        self._end()

    def _before_exit(self) -> None:
        """A call from FFmpeg into a Python that has ended would crash the process."""
        self.stop()
        if self.transport.calls_back:
            self._join(2 * STALL)

    def _join(self, seconds: float) -> None:
        """An interruption is lost while FFmpeg is still opening its port, so it is repeated."""
        deadline = time.monotonic() + seconds
        while self._thread.is_alive() and time.monotonic() < deadline:
            self.transport.interrupt()
            self._thread.join(_LAST_WORDS / 7)

    def _end(self) -> None:
        with self._changed:
            self._has_ended = True
            self._changed.notify_all()

    def _run(self) -> None:
        transport = self.transport
        try:
            while not transport.has_ended and not self._stopped.is_set():
                try:
                    with transport.connect() as container:
                        self._receive(container)
                except LinkDownError as error:
                    self._note_outage(error)
                self._stopped.wait(transport.retry_after)
        except Exception as error:
            self._failure = error
        finally:
            transport.close()
            self._end()
            atexit.unregister(self._before_exit)

    def _note_outage(self, reason: Exception) -> None:
        if not self._stopped.is_set() and not self.transport.has_ended:
            self._outages.down(reason)

    def _receive(self, container: Any) -> None:
        video = container.streams.best("video")
        if video.codec_context is None:
            raise RsedgeError(f"FFmpeg has no decoder for {self._name}. Send H.264 or H.265.")
        self._timeline.restart()
        self._put(Connection(video.codec_context, Renderer(container, self._bgr)))
        packets = self._video_packets(container, video)
        if video.codec_context.name == "hevc" and not self.transport.is_reliable:
            packets = _doubting_the_last(packets)
        has_packets = False
        for packet in packets:
            has_packets = True
            self._put(packet)
        self._put(None)
        if has_packets and not self.transport.is_reliable:
            raise LinkDownError("its video has stopped")

    def _video_packets(self, container: Any, video: Any) -> Iterator[VideoPacket]:
        numbers = FrameNumbers(video.codec_context)
        data = deque[Any](maxlen=_MOST_WAITING)
        is_raw = container.format.name in RAW_FORMATS
        marks_the_one_before = container.format.name in ("mpegts", "rtsp", "sdp")
        is_marked = False
        played = 0.0
        for packet in self._demux(container, [video, *container.streams.data]):
            if packet.stream.index != video.index:
                data.append(packet)
                continue
            self._heard_at = time.monotonic()
            self._outages.up()
            arrival = self.transport.arrival(packet)
            if is_raw:
                played += float((packet.duration or 0) * packet.time_base)
                shown_at = decoded_at = played if self.transport.is_recording else arrival
            else:
                shown_at, decoded_at = _timestamps(packet, played)
                played = decoded_at
            if is_leap := self._timeline.is_leap(decoded_at, arrival):
                self._timeline.restart()
            stamp = self._timeline.stamp(shown_at, decoded_at, arrival)
            is_damaged = is_marked if marks_the_one_before else packet.is_corrupt
            is_marked = packet.is_corrupt
            yield VideoPacket(
                packet=packet,
                stamp=stamp,
                is_damaged=self.transport.has_lost() or is_damaged,
                follows_loss=numbers.has_gap_before(bytes(packet)) or (is_leap and not is_raw),
                data=tuple(self._due(data, packet, stamp)),
            )

    def _demux(self, container: Any, streams: list[Any]) -> Iterator[Any]:
        with suppress(av.FFmpegError, IndexError, OSError):  # the link has broken
            for packet in container.demux(streams):
                if packet.size:
                    yield packet
                if self._has_ended:
                    return

    def _due(self, data: deque[Any], frame: Any, stamp: Stamp) -> Iterator[DataPacket]:
        """As in a file, one without a timestamp belongs to the frame that follows it."""
        while data:
            packet = data[0]
            own = None
            if packet.pts is not None and packet.pos is not None:  # RTP's tracks share no clock
                own = self._timeline.time_of(float(packet.pts * packet.time_base))
            if own is None or abs(own - stamp.time) > MOST_SKEW:
                if frame.pos is not None and (packet.pos or 0) > frame.pos:
                    return
                own = stamp.time
            yield DataPacket(own, packet.stream.index, bytes(data.popleft()))

    def _put(self, item: Item) -> None:
        with self._changed:
            self._changed.wait_for(
                lambda: self._queued_bytes < MOST_QUEUED_BYTES or self._stopped.is_set()
            )
            self._queue.append(item)
            self._queued_bytes += _bytes_of(item)
            self._changed.notify_all()


def _timestamps(packet: Any, otherwise: float) -> tuple[float, float]:
    """When it is shown, and when it is decoded."""
    shown_at = otherwise if packet.pts is None else float(packet.pts * packet.time_base)
    return shown_at, shown_at if packet.dts is None else float(packet.dts * packet.time_base)


def _doubting_the_last(packets: Iterator[VideoPacket]) -> Iterator[VideoPacket]:
    """A broken link may have cut it short, which the decoder of H.265 doesn't notice."""
    for packet, following in pairwise(chain(packets, [None])):
        assert packet is not None
        yield packet if following else replace(packet, is_damaged=True)


def _bytes_of(item: Item) -> int:
    if not isinstance(item, VideoPacket):
        return _PACKET_OVERHEAD
    return _PACKET_OVERHEAD + int(item.packet.size) + sum(len(x.content) for x in item.data)
