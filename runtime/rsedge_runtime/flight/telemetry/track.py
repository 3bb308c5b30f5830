"""Finding a video's telemetry, and following it from frame to frame."""

from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from ...errors import ImageError, RsedgeError, join_names
from ...progress import log
from ...video import cues
from ...video.container import open_video
from ...video.data_tracks import klv_packets, klv_tracks
from ...video.files import other_logs, subtitle_files
from ..geotag import Geotag
from .base import NoPosition, Telemetry
from .klv import KlvTrack
from .srt import Subtitles

_NOT_TELEMETRY = ("timed_id3", "scte_35", "epg")


def has_telemetry(video: Path) -> bool:
    """Whether its frames may get positions. A video that can't be opened is reported later."""
    if subtitle_files(video):
        return True
    try:
        with open_video(video) as container:
            return bool(cues.text_tracks(container) or klv_tracks(container))
    except ImageError:
        return False


def find_telemetry(video: Path) -> Telemetry | None:
    """The first source with a position, as subtitles may be captions. Side files come first."""
    with open_video(video) as container:
        tracks = len(cues.text_tracks(container))
        has_klv = bool(klv_tracks(container))
        unread = [*_other_tracks(container), *(file.name for file in other_logs(video))]
    first = None
    for source, recordings in _subtitles(video, tracks):
        if not recordings:
            unread.append(source)
        elif (subtitles := Subtitles(source, recordings, video)).has_positions:
            log.debug("%s: the positions are from %s.", video, source)
            return subtitles
        elif first is None:
            first = subtitles
    if has_klv:
        log.debug("%s: the positions are from its KLV track.", video)
        return KlvTrack(klv_packets(video))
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


def _other_tracks(container: Any) -> list[str]:
    """Such as GoPro's GPMF and DJI's protocol buffers."""
    names = (
        stream.metadata.get("handler_name", "").strip() or (stream.name or "unnamed").upper()
        for stream in container.streams.data
        if stream.name not in _NOT_TELEMETRY and "timecode" not in stream.metadata
    )
    return [f"its {name} track" for name in dict.fromkeys(names)]


class Track:
    """Each frame's geotag. Closing it says how many got no position, and why."""

    def __init__(self, video: Path) -> None:
        self._video = video
        self._telemetry = find_telemetry(video)
        self._gaps = Counter[NoPosition]()
        self._frames = 0

    def at(self, time: float) -> Geotag:
        if self._telemetry is None:
            return Geotag()
        self._frames += 1
        geotag, gap = self._telemetry.at(time)
        if gap is not None:
            self._gaps[gap] += 1
        return geotag

    def close(self) -> None:
        if self._telemetry is None:
            return
        self._telemetry.close()
        for why, count in self._gaps.items():
            log.warning(
                "%s: %s gives %d of %d frames no position: %s.",
                self._video,
                self._telemetry.source,
                count,
                self._frames,
                why.value,
            )
