"""Telemetry in subtitle cues, as DJI's and Autel's drones write it."""

import math
from bisect import bisect_right
from dataclasses import replace
from itertools import accumulate
from pathlib import Path

from ...imagery.geo.positions import Position
from ...video.container import scan_clock
from ...video.cues import Cue, Recording
from ..geotag import Geotag
from ..pose import LocalFrame
from .base import REACH, NoPosition
from .dialects import camera_in, position_in

_ROUNDING = 0.001
_COURSE_SECONDS = 1.0  # before and after
_LEAST_TRAVEL = 2.0  # metres; less is a hovering drone's drift


class Subtitles:
    def __init__(self, source: str, recordings: list[Recording], video: Path) -> None:
        self.source = source
        self._recordings = recordings
        self._starts = _starts(recordings, video)

    @property
    def has_positions(self) -> bool:
        texts = (cue.text for recording in self._recordings for cue in recording)
        return any(isinstance(position_in(text), Position) for text in texts)

    def at(self, time: float) -> tuple[Geotag, NoPosition | None]:
        number = bisect_right(self._starts, time + _ROUNDING) - 1
        recording = self._recordings[number]
        time -= self._starts[number]
        cue = _nearest(recording, time)
        if _distance(cue, time) > self._reach(time, recording):
            return Geotag(), NoPosition.UNCOVERED if self._is_placed else NoPosition.UNPLACED
        geotag = camera_in(cue.text)
        if isinstance(position := position_in(cue.text), NoPosition):
            return geotag, position
        return replace(geotag, position=position, course=_course(recording, time)), None

    def close(self) -> None:
        """It holds nothing open."""

    @property
    def _is_placed(self) -> bool:
        return len(self._starts) == len(self._recordings)

    def _reach(self, time: float, recording: Recording) -> float:
        """Past its cues, the next recording may have begun."""
        return REACH if self._is_placed or time < recording[-1].end else -1


def _distance(cue: Cue, time: float) -> float:
    return max(cue.start - time - _ROUNDING, time - cue.end, 0)


def _nearest(recording: Recording, time: float) -> Cue:
    after = bisect_right(recording, time + _ROUNDING, key=lambda cue: cue.start)
    return min(recording[max(after - 1, 0) : after + 1], key=lambda cue: _distance(cue, time))


def _course(recording: Recording, time: float) -> float | None:
    before = position_in(_nearest(recording, time - _COURSE_SECONDS).text)
    after = position_in(_nearest(recording, time + _COURSE_SECONDS).text)
    if isinstance(before, NoPosition) or isinstance(after, NoPosition):
        return None
    east, north = LocalFrame(before).offset(after)
    if math.hypot(east, north) < _LEAST_TRAVEL:
        return None
    return math.degrees(math.atan2(east, north))


def _starts(recordings: list[Recording], video: Path) -> list[float]:
    """When each recording begins in the video; or only the first, if nothing says."""
    if len(recordings) == 1:
        return [0.0]
    clock = scan_clock(video)
    if len(clock.starts) == len(recordings):
        return clock.starts
    *starts, end = accumulate((recording[-1].end for recording in recordings), initial=0.0)
    return starts if clock.end <= end + REACH * len(recordings) else [0.0]
