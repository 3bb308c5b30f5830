"""Where a video's frames were taken. A `Telemetry` answers that from one kind of source."""

from bisect import bisect_right
from collections import Counter
from collections.abc import Iterator
from itertools import accumulate
from pathlib import Path
from typing import Any, Protocol

from ..errors import ImageError, RsedgeError, join_names
from ..imagery.geo.positions import Position
from ..progress import log
from . import cues
from .container import open_video, scan_clock
from .dialects import NoPosition, position_in
from .files import other_logs, subtitle_files

_REACH = 1.0  # the seconds for which a cue stands in, before or after its own
_ROUNDING = 0.001
_NOT_TELEMETRY = ("timed_id3", "scte_35", "epg")


class Telemetry(Protocol):
    source: str  # as a message names it

    def at(self, time: float) -> Position | NoPosition: ...


class Subtitles:
    """Telemetry in cues."""

    def __init__(self, source: str, recordings: list[cues.Recording], video: Path) -> None:
        self.source = source
        self._recordings = recordings
        self._starts = _starts(recordings, video)

    @property
    def has_positions(self) -> bool:
        texts = (cue.text for recording in self._recordings for cue in recording)
        return any(isinstance(position_in(text), Position) for text in texts)

    def at(self, time: float) -> Position | NoPosition:
        number = bisect_right(self._starts, time + _ROUNDING) - 1
        recording = self._recordings[number]
        time -= self._starts[number]
        after = bisect_right(recording, time + _ROUNDING, key=lambda cue: cue.start)

        def distance(cue: cues.Cue) -> float:
            return max(cue.start - time - _ROUNDING, time - cue.end, 0)

        nearest = min(recording[max(after - 1, 0) : after + 1], key=distance)
        if distance(nearest) <= self._reach(time, recording):
            return position_in(nearest.text)
        return NoPosition.UNCOVERED if self._is_placed else NoPosition.UNPLACED

    @property
    def _is_placed(self) -> bool:
        return len(self._starts) == len(self._recordings)

    def _reach(self, time: float, recording: cues.Recording) -> float:
        """Past its cues, the next recording may have begun."""
        return _REACH if self._is_placed or time < recording[-1].end else -1


def _starts(recordings: list[cues.Recording], video: Path) -> list[float]:
    """When each recording begins in the video; or only the first, if nothing says."""
    if len(recordings) == 1:
        return [0.0]
    clock = scan_clock(video)
    if len(clock.starts) == len(recordings):
        return clock.starts
    *starts, end = accumulate((recording[-1].end for recording in recordings), initial=0.0)
    return starts if clock.end <= end + _REACH * len(recordings) else [0.0]


def has_subtitles(video: Path) -> bool:
    """Whether its frames may get positions. A video that can't be opened is reported later."""
    if subtitle_files(video):
        return True
    try:
        with open_video(video) as container:
            return bool(cues.text_tracks(container))
    except ImageError:
        return False


def find_telemetry(video: Path) -> Telemetry | None:
    """The first source with a position, as the others may be captions. Side files come first."""
    with open_video(video) as container:
        tracks = len(cues.text_tracks(container))
        unread = [*_data_tracks(container), *(file.name for file in other_logs(video))]
    first = None
    for source, recordings in _subtitles(video, tracks):
        if not recordings:
            unread.append(source)
        elif (subtitles := Subtitles(source, recordings, video)).has_positions:
            log.debug("%s: the positions are from %s.", video, source)
            return subtitles
        elif first is None:
            first = subtitles
    if unread:
        log.warning(
            "%s: its frames get no position, as rsedge can't read telemetry from %s.",
            video,
            join_names(unread),
        )
    return first


def _subtitles(video: Path, tracks: int) -> Iterator[tuple[str, list[cues.Recording]]]:
    for file in subtitle_files(video):
        try:
            recordings = cues.read_file(file)
        except (RsedgeError, OSError) as error:
            why = error if isinstance(error, RsedgeError) else f"{file}: {error.strerror}."
            raise ImageError(
                f"its telemetry can't be read. {why} To classify the video without positions, "
                "move that file away."
            ) from error
        yield file.name, recordings
    for number in range(tracks):
        with open_video(video) as container:
            recordings = cues.read_track(container, cues.text_tracks(container)[number])
        yield "its subtitle track", recordings


def _data_tracks(container: Any) -> list[str]:
    """Such as MISB's KLV, GoPro's GPMF and DJI's protocol buffers."""
    names = (
        stream.metadata.get("handler_name", "").strip() or (stream.name or "unnamed").upper()
        for stream in container.streams.data
        if stream.name not in _NOT_TELEMETRY and "timecode" not in stream.metadata
    )
    return [f"its {name} track" for name in dict.fromkeys(names)]


class Track:
    """Each frame's position. Closing it says how many got none, and why."""

    def __init__(self, video: Path) -> None:
        self._video = video
        self._telemetry = find_telemetry(video)
        self._gaps = Counter[NoPosition]()
        self._frames = 0

    def at(self, time: float) -> Position | None:
        if self._telemetry is None:
            return None
        self._frames += 1
        if isinstance(found := self._telemetry.at(time), Position):
            return found
        self._gaps[found] += 1
        return None

    def close(self) -> None:
        if self._telemetry is None:
            return
        for why, count in self._gaps.items():
            log.warning(
                "%s: %s gives %d of %d frames no position: %s.",
                self._video,
                self._telemetry.source,
                count,
                self._frames,
                why.value,
            )
