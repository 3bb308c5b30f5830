"""The packets of a video's KLV tracks, each at its time among the frames."""

from collections import deque
from collections.abc import Generator, Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from .container import Clock, open_video, packets_of

MOST_SKEW = 5.0  # seconds between a packet's time and that of the frames beside it in the file
_MOST_WAITING = 256  # packets between two frames


@dataclass(frozen=True)
class DataPacket:
    time: float
    track: int
    content: bytes  # none for a frame, which only shows how far the file has been read


@dataclass(frozen=True)
class _Frame:
    time: float  # of its decoding, counted from the first's
    zero: float | None  # the timestamp, in seconds, that is shown at the time 0


def klv_tracks(container: Any) -> list[Any]:
    """An MPEG-TS whose tables don't register KLV has it as binary data."""
    names = ("klv", "bin_data") if container.format.name == "mpegts" else ("klv",)
    return [stream for stream in container.streams.data if stream.name in names]


def klv_packets(path: Path) -> Generator[DataPacket, None, None]:
    """One without a timestamp of its own belongs to the frame that follows it in the file."""
    with open_video(path) as container:
        video = container.streams.best("video")
        clock = Clock(container, first_timestamp=None)
        waiting = deque[Any](maxlen=_MOST_WAITING)
        latest = deque[_Frame](maxlen=2)
        delay = None  # from a frame's decoding to its showing
        for packet in packets_of(container, [video, *klv_tracks(container)]):
            if packet is None:
                break
            if packet.stream.index != video.index:
                waiting.append(packet)
                continue
            time = clock.time_of(packet.dts)
            zero = None
            if packet.dts is not None:
                if delay is None:
                    delay = 0 if video.start_time is None else video.start_time - packet.dts
                zero = float((packet.dts + delay) * video.time_base) - time
            latest.appendleft(_Frame(time, zero))
            # A demuxer hands over a frame only when the next one begins.
            while waiting and (packet.pos is None or (waiting[0].pos or 0) < packet.pos):
                yield _timed(waiting.popleft(), latest, time)
            yield DataPacket(time, video.index, b"")
        for packet in waiting:
            yield _timed(packet, latest, clock.end)


def _timed(packet: Any, neighbours: Iterable[_Frame], time: float) -> DataPacket:
    """Where recordings are joined, only one of its neighbours is on the packet's clock."""
    skews = {}
    for frame in neighbours:
        if packet.pts is not None and frame.zero is not None:
            own = float(packet.pts * packet.stream.time_base) - frame.zero
            skews[abs(own - frame.time)] = own
    if skews and min(skews) <= MOST_SKEW:
        time = skews[min(skews)]
    return DataPacket(time, packet.stream.index, bytes(packet))
