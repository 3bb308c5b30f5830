"""Opening a video file with PyAV, and reading its packets and its clock."""

import re
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, BinaryIO

import av

from ..errors import ImageError
from ..imagery.failures import image_errors
from ..storage.files import open_binary

MOST_FRAME_PIXELS = 8192 * 8192
DECODER_LIMITS = {"max_pixels": str(MOST_FRAME_PIXELS)}

RAW_FORMATS = ("h264", "hevc", "mpegvideo", "m4v", "obu", "mjpeg", "jpeg_pipe")
# Other formats, such as playlists, could make FFmpeg open other files or addresses.
FORMATS = ("mov", "matroska", "mpegts", "avi", "mpeg", "flv", "asf", "mxf", "ivf", *RAW_FORMATS)
_OPTIONS = {"format_whitelist": ",".join(FORMATS), "protocol_whitelist": "none"}
_USUAL_RATE = 25
_MOST_RATE = 240  # above it, an encoder has stated its clock and not its frames
_LEAST_RESTART = 1.0  # seconds; a timestamp that is merely out of place goes back by less
_TS_PACKETS = (188, 192, 204)  # bytes


@contextmanager
def open_video(path: Path) -> Iterator[Any]:
    """A container with a video stream."""
    with ExitStack() as resources:
        with image_errors(path):
            file = resources.enter_context(open_binary(path))
            try:
                container = av.open(
                    file,
                    "r",
                    options=DECODER_LIMITS,  # FFmpeg decodes a few frames to learn the streams
                    container_options=_OPTIONS,
                    metadata_errors="replace",
                )
            except (av.FFmpegError, OSError) as error:
                raise ImageError(_why_not(file)) from error
            resources.enter_context(container)
            _check(container)
        yield container


def _why_not(file: BinaryIO) -> str:
    file.seek(4)
    if file.read(4) == b"ftyp":
        return (
            "it is damaged, or its recording was cut off before its index was written. Put the "
            "card back into the camera, which may repair it, or use untrunc. MPEG-TS, MKV and "
            "fragmented MP4 outlast a power loss."
        )
    return (
        "not an MP4, MOV, MKV, MPEG-TS, AVI or other video that rsedge reads. If a player shows "
        "it, convert it to MP4."
    )


def _check(container: Any) -> None:
    if (stream := container.streams.best("video")) is None:
        raise ImageError("it holds no pictures. Give a video.")
    if stream.codec_context is None:
        raise ImageError("FFmpeg has no decoder for it. Convert it to H.264.")
    rate = stream.codec_context.framerate or 0
    if container.format.name in RAW_FORMATS and not 0 < rate <= _MOST_RATE:
        raise ImageError(
            "it is a raw stream that doesn't state its frame rate, so its frames have no times. "
            "Put it in an MP4, with the camera's rate: ffmpeg -r 30 -i STREAM -c copy video.mp4"
        )


def packets_of(container: Any, stream: Any) -> Iterator[Any]:
    """The stream's packets. If the rest of the file can't be read, the last is None."""
    try:
        for packet in container.demux(stream):
            if packet.size:
                yield packet
    except (av.FFmpegError, IndexError, OSError):  # a damaged MPEG-TS grows new streams
        yield None


def stated_seconds(container: Any) -> float | None:
    """How long the header says that the video stream is."""
    stream = container.streams.best("video")
    if stream.duration:
        return float(stream.duration * stream.time_base)
    if tag := re.fullmatch(r"(\d+):(\d+):(\d+\.?\d*)", stream.metadata.get("DURATION", "")):
        start = float((stream.start_time or 0) * stream.time_base)
        return 3600 * int(tag[1]) + 60 * int(tag[2]) + float(tag[3]) - start
    return None


def ends_within_a_packet(container: Any) -> bool:
    """Whether it is an MPEG-TS that was cut off. That format states no length."""
    return container.format.name == "mpegts" and all(container.size % x for x in _TS_PACKETS)


class Clock:
    """Seconds since a video's start. They go on where the timestamps of a joined file go back.

    Attributes:
        step: The seconds from one frame to the next.
        starts: When each of the joined recordings begins.
        end: When the latest frame ends.
    """

    def __init__(self, container: Any, first_timestamp: int | None) -> None:
        stream = container.streams.best("video")
        rate = stream.guessed_rate or stream.average_rate or _USUAL_RATE
        if container.format.name in RAW_FORMATS:
            rate = stream.codec_context.framerate
        self.step = 1 / float(rate)
        self.starts = [0.0]
        self.end = 0.0
        # In PyAV 17, the frames that a decoder held back have no time base of their own.
        self._unit = stream.time_base
        self._zero = None if first_timestamp is None else float(first_timestamp * self._unit)
        self._latest = 0.0

    def time_of(self, timestamp: int | None) -> float:
        """Of the next frame. One with no timestamp follows the one before it."""
        time = self.end
        if timestamp is not None:
            stamp = float(timestamp * self._unit)
            if self._zero is None:
                self._zero = stamp - self.end
            elif self._starts_again(stamp - self._zero):
                self._zero = stamp - self.end
                self.starts.append(self.end)
            time = stamp - self._zero
        self._latest = max(time, self._latest)
        self.end = self._latest + self.step
        return self._latest

    def _starts_again(self, time: float) -> bool:
        is_back_at_start = time < self.starts[-1] + self.step / 2 < self._latest
        return is_back_at_start or time < self._latest - _LEAST_RESTART


def scan_clock(path: Path) -> Clock:
    """The clock at the end of the whole video, from its packets alone."""
    with open_video(path) as container:
        clock = Clock(container, first_timestamp=None)
        for packet in packets_of(container, container.streams.best("video")):
            if packet is not None:
                clock.time_of(packet.dts)
        return clock
