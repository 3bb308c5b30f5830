"""Which of a video's frames are sound.

Most frames are stored as changes to others, so damage smears each one up to the next key frame.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from fractions import Fraction
from itertools import chain, dropwhile, pairwise
from typing import Any

import av

from ...errors import ImageError
from ..container import (
    DECODER_LIMITS,
    MOST_FRAME_PIXELS,
    RAW_FORMATS,
    ends_within_a_packet,
    packets_of,
)
from .skipping import Passed, Skipper
from .wiping import without_wiped

_STRICT = {"err_detect": "crccheck+explode"}
_B_FRAME = av.video.frame.PictureType.B
_MOST_B_FRAMES = 16  # in a row


@dataclass(frozen=True)
class Decoded:
    frame: Any
    pixel_shape: Fraction | None  # width over height, as the codec states it


Shown = Decoded | Passed | None  # None is a frame that is left out as damaged


def sound_frames(container: Any, skipper: Skipper | None = None) -> Iterator[Shown]:
    """In the order in which they are shown."""
    stream = container.streams.best("video")
    packets = packets_of(container, stream)
    if container.format.name in RAW_FORMATS:
        packets = _numbered(packets)
    elif container.format.name == "mpegts":
        packets = _whole_in_transport(packets, stream, ends_within_a_packet(container))
    else:
        packets = (None if x is None or x.is_corrupt else x for x in packets)
    packets = without_wiped(packets, stream.codec_context)
    return decode_packets(stream.codec_context, packets, skipper)


def decode_packets(
    codec: Any, packets: Iterator[Any], skipper: Skipper | None = None
) -> Iterator[Shown]:
    """None stands for a packet that is lost. Without a skipper, it reads no packet ahead."""
    return _without_smears(_Decoder(codec).decode(packets, skipper))


def _numbered(packets: Iterator[Any]) -> Iterator[Any]:
    """A raw stream has no timestamps, by which to tell which packet a frame is from."""
    for number, packet in enumerate(packets):
        if packet is not None:
            packet.pts = number
        yield packet


def _whole_in_transport(packets: Iterator[Any], stream: Any, is_cut_off: bool) -> Iterator[Any]:
    """FFmpeg marks the packet before the one in which the transport stream's counter jumps.

    The counter also jumps where two files were joined, and then a key frame comes next.
    """
    is_suspect = False
    for packet, following in pairwise(chain(packets, [None])):
        assert packet is not None
        if following is None:
            is_whole = not is_suspect and not is_cut_off
        elif is_suspect and following.is_keyframe:
            starts_again = (following.dts or 0) <= (packet.dts or 0)
            is_whole = starts_again or stream.codec_context.name != "hevc"  # the others will tell
        else:
            is_whole = not is_suspect
        is_suspect = packet is not None and packet.is_corrupt
        yield packet if is_whole else None


class _Decoder:
    """After a packet that is lost or can't be decoded, it starts afresh at the next key frame."""

    def __init__(self, codec: Any) -> None:
        self._codec = codec
        # PyAV's frames don't have their pixels' shape, and the codec's is ahead of them.
        self._key_shapes: dict[int | None, Fraction | None] = {}
        self._shape: Fraction | None = None
        self._has_begun = False
        self._is_oversized = False
        codec.options = dict(DECODER_LIMITS)
        if codec.name in ("h264", "hevc"):
            codec.thread_count = 1  # with more, FFmpeg doesn't report damage

    def decode(self, packets: Iterator[Any], skipper: Skipper | None) -> Iterator[Shown]:
        if self._codec.name in ("hevc", "mjpeg"):
            packets = self._strictly(packets)
        is_waiting = False
        for packet in packets if skipper is None else skipper.needed(packets):
            if isinstance(packet, Passed):
                yield from self._held_back(failed=None)
                yield None if is_waiting else packet
            elif is_waiting and (packet is None or not packet.is_keyframe):
                yield None
            elif (frames := self._frames_of(packet)) is not None:
                is_waiting = False
                yield from map(self._with_shape, frames)
            else:
                is_waiting = True
                yield from self._held_back(failed=packet)
                yield None
        yield from self._held_back(failed=None)
        if self._is_oversized:
            raise _too_large()

    def _strictly(self, packets: Iterator[Any]) -> Iterator[Any]:
        """These decoders hide errors unless they are strict.

        Then they also refuse some cameras' harmless oddities, so the first key frame is a trial.
        """
        packets = dropwhile(lambda x: not getattr(x, "is_keyframe", False), packets)
        if (first := next(packets, None)) is None:
            return packets
        trial = av.CodecContext.create(self._codec.name, "r")
        trial.extradata = self._codec.extradata
        trial.options = DECODER_LIMITS | _STRICT
        try:
            trial.decode(first)
        except av.FFmpegError:
            pass
        else:
            self._codec.options = DECODER_LIMITS | _STRICT
        return chain([first], packets)

    def _frames_of(self, packet: Any) -> list[Any] | None:
        if packet is None:
            return None
        try:
            frames: list[Any] = self._codec.decode(packet)
        except av.FFmpegError as error:
            # Some decoders forget a size that they refuse.
            pixels = self._codec.width * self._codec.height
            is_refused = isinstance(error, av.error.ArgumentError) or not self._codec.is_open
            self._is_oversized = pixels > MOST_FRAME_PIXELS or (is_refused and not pixels)
            if self._is_oversized and not self._has_begun:
                raise _too_large() from error
            return None
        self._is_oversized = False
        if packet.is_keyframe:
            self._key_shapes[packet.pts] = self._codec.sample_aspect_ratio
        # A stream that refreshes a strip at a time has no key frames. After a fresh start, its
        # decoder gives nothing until the picture is whole.
        if not self._codec.has_b_frames and any(frame.is_corrupt for frame in frames):
            return None
        return frames

    def _held_back(self, failed: Any) -> list[Decoded]:
        """The frames of the earlier packets, which leaves the decoder empty."""
        try:
            frames = self._codec.decode(None)
        except av.FFmpegError:
            frames = []
        self._codec.flush_buffers()
        return [self._with_shape(x) for x in frames if failed is None or x.pts != failed.pts]

    def _with_shape(self, frame: Any) -> Decoded:
        if frame.key_frame or not self._has_begun:
            self._shape = self._key_shapes.pop(frame.pts, self._codec.sample_aspect_ratio)
        self._has_begun = True
        return Decoded(frame=frame, pixel_shape=self._shape)


def _too_large() -> ImageError:
    return ImageError(
        f"too large: a frame has over {MOST_FRAME_PIXELS:,} pixels. Scale the video down."
    )


def _without_smears(frames: Iterable[Shown]) -> Iterator[Shown]:
    is_smeared = False
    for group in _with_their_references(frames):
        decoded = [each for each in group if isinstance(each, Decoded)]
        is_smeared = is_smeared or any(each.frame.is_corrupt for each in decoded)
        for each in group:
            if isinstance(each, Decoded) and each.frame.key_frame:
                is_smeared = each.frame.is_corrupt
            yield None if is_smeared else each


def _with_their_references(frames: Iterable[Shown]) -> Iterator[list[Shown]]:
    """B-frames are made from the frame that is shown after them, so they wait for it."""
    group: list[Shown] = []
    for each in frames:
        group.append(each)
        is_b_frame = isinstance(each, Decoded) and each.frame.pict_type == _B_FRAME
        if not is_b_frame or len(group) > _MOST_B_FRAMES:
            yield group
            group = []
    yield group
