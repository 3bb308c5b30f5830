"""Decoding a video with PyAV, as a player shows it: its timestamps, rotation and colours."""

import math
from collections.abc import Iterator
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any

import av
import numpy as np
from av.video.reformatter import VideoReformatter
from numpy.typing import NDArray

from ...errors import ImageError, join_names
from ...imagery.failures import image_errors
from ...imagery.preprocessing import Pixels
from ...progress import log
from .. import hdr
from ..container import RAW_FORMATS, Clock, ends_within_a_packet, open_video, stated_seconds
from .damage import Decoded, sound_frames
from .skipping import Passed, Skipper

_ROUNDING = 0.0005  # Matroska's timestamps are whole milliseconds
_WITH_NO_PIXEL_SHAPE = ("mpegts", "mpeg", *RAW_FORMATS)  # of their own, beside the codec's
_WITH_NO_DURATION = ("mpegts", "mpeg", *RAW_FORMATS)
_MOST_STRETCH = 4
_EXACTLY = 0x2 | 0x2000 | 0x40000  # swscale's BILINEAR, FULL_CHR_H_INT and ACCURATE_RND


def decode(
    path: Path, every: float | None, bgr: bool, skip: int = 0
) -> Iterator[tuple[float, Pixels]]:
    """The seconds and the pixels of the first sound frame in each span of `every`, or of all.

    The first `skip` of those are not given.
    """
    with open_video(path) as container, image_errors(path):
        renderer = Renderer(container, bgr)
        skipper = _skipper(container) if every else None
        frames = renderer.following(_timed_frames(path, container, skipper))
        for time, decoded in islice(_one_in_each(every, frames, skipper), skip, None):
            yield round(time, 6), renderer.pixels(decoded)


Timed = tuple[float, Decoded]


def _skipper(container: Any) -> Skipper | None:
    """None where a packet doesn't tell when its frame is shown."""
    kind = container.format.name
    stream = container.streams.best("video")
    if kind in RAW_FORMATS or (kind == "avi" and stream.codec_context.has_b_frames):
        return None
    return Skipper(stream, partial(_timestamp, kind=kind))


def _one_in_each(
    span: float | None, frames: Iterator[Timed], skipper: Skipper | None
) -> Iterator[Timed]:
    due = 0.0
    for time, decoded in frames:
        if time + _ROUNDING >= due:
            due = (math.floor((time + _ROUNDING) / span) + 1) * span if span else 0.0
            yield time, decoded
        if skipper is not None:
            skipper.skip_ahead(decoded.frame, due - time - 2 * _ROUNDING)


def _timed_frames(path: Path, container: Any, skipper: Skipper | None) -> Iterator[Timed]:
    """At its end, it says which times have no frames."""
    kind = container.format.name
    clock = Clock(container, None if kind == "avi" else container.streams.best("video").start_time)
    gaps: list[str] = []
    end: float | None = None  # of the latest sound frame
    is_in_gap = False
    for decoded in sound_frames(container, skipper):
        if isinstance(decoded, Passed):
            clock.time_of(decoded.timestamp)
            end = clock.end
            continue
        if decoded is None:
            is_in_gap = True
            if skipper is not None:
                skipper.note_damage()
            if kind in RAW_FORMATS:
                clock.time_of(None)
            continue
        time = clock.time_of(_timestamp(decoded.frame, kind))
        if is_in_gap:
            gaps.append(f"from {end or 0:.2f} to {time:.2f} s")
        end = clock.end
        is_in_gap = False
        yield time, decoded
    if end is None:
        raise ImageError(
            "FFmpeg can decode none of its frames. If a player shows it, convert it to H.264; "
            "if not, it is damaged or was cut off."
        )
    for start in clock.starts[1:]:
        log.debug("%s: its clock starts again at %.2f s, and the times go on.", path, start)
    if gaps:
        log.warning("%s is damaged, so its frames %s get no label.", path, join_names(gaps, 4))
    if is_in_gap:
        log.warning("%s is cut off or damaged. Its sound frames end at %.2f s.", path, end)
    elif _is_cut_off(container, clock):
        log.warning("%s is cut off or unfinished. Its frames end at %.2f s.", path, end)


def _timestamp(frame: Any, kind: str) -> int | None:
    """Of a frame or a packet."""
    if kind in RAW_FORMATS:
        return None
    # An AVI has only the order of decoding, and FFmpeg's guess from that is shuffled by B-frames.
    timestamp: int | None = frame.dts if kind == "avi" else frame.pts
    return timestamp


def _is_cut_off(container: Any, clock: Clock) -> bool:
    if container.format.name in _WITH_NO_DURATION:
        return ends_within_a_packet(container)
    if container.format.name != "asf" and (stated := stated_seconds(container)) is not None:
        return clock.end + 2 * clock.step < stated
    if not container.duration:  # which a recorder writes last
        return True
    # The file's duration is that of its longest stream, which may be the sound.
    return len(container.streams) == 1 and bool(clock.end + 1 < container.duration / av.time_base)


class Renderer:
    """Frames as upright SDR pictures with square pixels, by their own matrix and range."""

    def __init__(self, container: Any, bgr: bool) -> None:
        self._states_shape = container.format.name not in _WITH_NO_PIXEL_SHAPE
        self._stated_shape = container.streams.best("video").sample_aspect_ratio
        self._bgr = bgr
        self._converter = VideoReformatter()
        self._matrix: tuple[int, ...] = ()
        self._first_shape: object = None

    def following(self, frames: Iterator[Timed]) -> Iterator[Timed]:
        for time, decoded in frames:
            self.note(decoded)
            yield time, decoded

    def note(self, decoded: Decoded) -> None:
        """The container's rotation and pixel shape go with the first frame, taken or not."""
        if not self._matrix:
            self._matrix = _display_matrix(decoded.frame)
            self._first_shape = decoded.pixel_shape

    def size(self, decoded: Decoded) -> tuple[int, int]:
        """The width and height of its `pixels`."""
        a, b, _, _ = self._matrix
        size = self._width(decoded), decoded.frame.height
        return size[::-1] if abs(b) > abs(a) else size

    def pixels(self, decoded: Decoded) -> Pixels:
        frame = decoded.frame
        if hdr.needs_mapping(frame.color_trc, frame.color_primaries):
            # Planar, as FFmpeg 8's exact conversion to packed rgb48 gets the colours wrong.
            deep = self._converted(decoded, "gbrp16le")
            pixels = hdr.to_sdr(deep, frame.color_trc, frame.color_primaries)
            pixels = pixels[:, :, ::-1] if self._bgr else pixels
        else:
            pixels = self._converted(decoded, "bgr24" if self._bgr else "rgb24")
        return _upright(pixels, self._matrix)

    def _converted(self, decoded: Decoded, layout: str) -> NDArray[Any]:
        frame = decoded.frame
        is_deep = frame.format.components[0].bits > 8  # the fast way darkens those
        converted = self._converter.reformat(
            frame,
            self._width(decoded),
            format=layout,
            src_color_range=frame.color_range,
            dst_color_range="JPEG",
            interpolation=_EXACTLY if is_deep else None,
        )
        return np.asarray(converted.to_ndarray())

    def _width(self, decoded: Decoded) -> int:
        return max(round(int(decoded.frame.width) * self._stretch(decoded)), 1)

    def _stretch(self, decoded: Decoded) -> float:
        """A container's word goes before the codec's, until the codec's changes."""
        shape = decoded.pixel_shape
        if self._states_shape and shape == self._first_shape:
            shape = self._stated_shape
        stretch = float(shape or 1)
        return stretch if 1 / _MOST_STRETCH <= stretch <= _MOST_STRETCH else 1.0


def _display_matrix(frame: Any) -> tuple[int, ...]:
    """Its a, b, c and d: a pixel at (p, q) is shown at (ap + cq, bp + dq)."""
    if (found := frame.side_data.get("DISPLAYMATRIX")) is None:
        return 1, 0, 0, 1
    return tuple(np.frombuffer(bytes(found), np.int32)[[0, 1, 3, 4]].tolist())


def _upright(pixels: Pixels, matrix: tuple[int, ...]) -> Pixels:
    a, b, c, d = matrix
    if abs(b) > abs(a):
        pixels = pixels.swapaxes(0, 1)
        a = c
        d = b
    return pixels[:: -1 if d < 0 else 1, :: -1 if a < 0 else 1]
