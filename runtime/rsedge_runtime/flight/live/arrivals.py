"""A live source's frames, each with the time of its arrival and the pose at that time."""

import math
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

from ...errors import ImageError
from ...progress import log
from ...video.live.outages import STALL, time_of_day
from ..geotag import Geotag
from ..pictures import Picture, read_photo
from ..telemetry.base import NoPosition, Telemetry
from .options import LiveOptions
from .source import Frame

if TYPE_CHECKING:  # which need PyAV
    from ...video.data_tracks import DataPacket
    from ...video.live.frames import LiveFrame, LiveVideo
    from ..telemetry.klv import Klv

_ROUNDING = 0.0005  # seconds, as in a video file
_DECIMALS = 6


@dataclass(frozen=True, kw_only=True, eq=False)
class Arrival:
    """One frame.

    Attributes:
        own: A copy of what a program gave, or why there is none.
        decoded: A stream's frame, in its place.
        time: The seconds since the source's first frame.
        at: When it arrived, by `time.monotonic`.
        geotag: None leaves its position to any tags that it has.
        path: The stream's name.
    """

    own: Any = None
    decoded: "LiveFrame | None" = None
    time: float
    at: float
    geotag: Geotag | None = None
    path: str | None = None
    data: Any = None

    @cached_property
    def timestamp(self) -> float:
        """When it arrived, in seconds since 1970."""
        return round(time.time() - (time.monotonic() - self.at), 3)

    @cached_property
    def image(self) -> Any:
        return self.own if self.decoded is None else self.decoded.pixels()

    def picture(self) -> Picture:
        """Raises ImageError."""
        if self.decoded is not None:
            size = self.decoded.size
            geotag = self.geotag or Geotag()
            return Picture(
                source=self.image, size=size, geotag=geotag, path=self.path, time=self.time
            )
        if isinstance(self.own, ImageError):
            raise self.own
        photo = read_photo(self.own)
        if self.geotag is None:
            return photo
        if self.geotag.fov is not None:
            return replace(photo, geotag=self.geotag)
        lens = photo.geotag
        geotag = replace(self.geotag, camera=lens.camera, focal_35mm=lens.focal_35mm)
        return replace(photo, geotag=geotag)


class Arrivals:
    """One run of a source. Its ports are open from `open` to `close`.

    Args:
        copy: Keeps a program's image from changing when its camera reuses the buffer. Its second
            argument says whether a PIL image must keep its size, as one with a pose does.
    """

    def __init__(
        self, options: LiveOptions, name: str | None, copy: Callable[[Any, bool], Any]
    ) -> None:
        self.copies_whole = False
        self._copy = copy
        self.video: LiveVideo | None = None
        self._options = options
        self._name = name
        self._mavlink: Telemetry | None = None
        self._klv: Klv | None = None  # the first track to give a position
        self._klv_tracks: dict[int, Klv] = {}
        self._first_at: float | None = None
        self._gap: tuple[float, bool] | None = None  # its start, and whether it has been told of

    def open(self, stream: str | None, bgr: bool, may_skip: bool) -> None:
        options = self._options
        if options.mavlink is not None:
            from ..telemetry.mavlink import MavlinkListener

            system = options.mavlink_system
            self._mavlink = MavlinkListener(options.mavlink, system, options.mount_pitch)
        if stream is not None:
            from ...video.live.frames import LiveVideo
            from ..telemetry.klv import Klv

            self._klv_tracks = defaultdict(Klv)
            self.video = LiveVideo(stream, self._name or stream, bgr, self._take_data, may_skip)

    def close(self) -> None:
        if self.video is not None:
            self.video.stop()
        if self._mavlink is not None:
            self._mavlink.close()

    def of_stream(self, every: float | None) -> Iterator[Arrival]:
        assert self.video is not None
        due = 0.0
        for frame in self.video.frames():
            stamp = frame.stamp
            if stamp.time + _ROUNDING < due:
                continue
            if every is not None:
                due = (math.floor((stamp.time + _ROUNDING) / every) + 1) * every
            geotag = self._from_mavlink(stamp.moment) or self._from_klv(stamp.time)
            seconds = round(stamp.time, _DECIMALS)
            yield Arrival(
                decoded=frame, time=seconds, at=stamp.arrival, geotag=geotag, path=self._name
            )

    def of_image(self, given: Any) -> Arrival:
        """Of what a program's iterable has just given. A stream's frames are ready as they are."""
        if isinstance(given, Arrival):
            return given
        now = time.monotonic()
        if self._first_at is None:
            self._first_at = now
        frame = given if isinstance(given, Frame) else Frame(given)
        geotag = _stated(frame) or self._from_mavlink(now)
        return Arrival(
            own=self._copy(frame.image, self.copies_whole or geotag is not None),
            time=round(now - self._first_at, _DECIMALS),
            at=now,
            geotag=geotag,
            data=frame.data,
        )

    def _take_data(self, packet: "DataPacket") -> None:
        track = self._klv_tracks[packet.track]
        track.feed(packet.time, packet.content)
        if track.latest is not None and (self._klv is None or self._is_silent(packet.time)):
            self._klv = track

    def _is_silent(self, time: float) -> bool:
        """A sender that restarts may number its tracks anew."""
        return self._klv is not None and time - (self._klv.latest or 0) > STALL

    def _from_mavlink(self, moment: float) -> Geotag | None:
        if self._mavlink is None:
            return None
        return self._looked_up(self._mavlink, moment - (self._options.video_delay or 0))

    def _from_klv(self, time: float) -> Geotag:
        track = self._klv or next(iter(self._klv_tracks.values()), None)
        return Geotag() if track is None else self._looked_up(track, time)

    def _looked_up(self, telemetry: Telemetry, time: float) -> Geotag:
        geotag, gap = telemetry.at(time)
        self._report(telemetry.source, time, gap)
        return geotag

    def _report(self, source: str, time: float, gap: NoPosition | None) -> None:
        """Once for each gap that lasts a second."""
        start, is_told = self._gap or (time, False)
        if gap is None:
            if is_told:
                log.info("Frames have positions again since %s.", time_of_day())
            self._gap = None
            return
        if time - start >= 1 and not is_told:
            is_told = True
            log.warning("Since %s, %s gives no position: %s.", time_of_day(), source, gap.value)
        self._gap = start, is_told


def _stated(frame: Frame) -> Geotag | None:
    if frame.position is None:
        return None
    return Geotag(
        position=frame.position,
        height=frame.height,
        yaw=frame.yaw,
        pitch=frame.pitch,
        roll=frame.roll,
    )
