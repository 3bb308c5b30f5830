"""The timed texts of a subtitle file (SubRip, WebVTT, SubStation Alpha) or of a subtitle track."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import groupby, pairwise
from pathlib import Path
from typing import Any

import av

from ..errors import RsedgeError
from ..storage.tables import read_text
from .container import packets_of

MOST_FILE_BYTES = 250_000_000  # over three hours of a cue for each frame, at 60 a second
MOST_CUES = 1_000_000
_MOST_CHARACTERS = 4096  # of a cue; the rest is not read

_TEXT_CODECS = ("mov_text", "subrip", "srt", "ass", "ssa", "webvtt", "text")
_CLOCK = r"((?:[0-9]{1,3}:)?[0-9]{1,2}:[0-9]{1,2})[,.]([0-9]{1,3})"
_ARROW = "-->"
_TIMING = re.compile(rf"[\s\ufeff]*{_CLOCK}[ \t]*{_ARROW}[ \t]*{_CLOCK}(?![0-9])")
_DIALOGUE = re.compile(rf"Dialogue:[^,\n]{{0,40}}, ?{_CLOCK}, ?{_CLOCK},([^\r\n]*[\r\n]?)")
_LINE_BREAK = re.compile(r"[\r\n]")
_ESCAPED_SPACE = re.compile(r"\\[Nnh]")


@dataclass(frozen=True, slots=True)
class Cue:
    start: float
    end: float
    text: str


Recording = list[Cue]  # in the order of their times


def read_file(path: Path) -> list[Recording]:
    """Several, if the files of several recordings were joined."""
    text = read_text(path, MOST_FILE_BYTES)
    is_substation = _DIALOGUE.search(text) is not None
    _check_count(text.count("Dialogue:" if is_substation else _ARROW), str(path))
    return _recordings(_dialogues(text) if is_substation else _subrip(text), str(path))


def text_tracks(container: Any) -> list[Any]:
    streams = (x for x in container.streams.subtitles if x.codec_context is not None)
    return [stream for stream in streams if stream.codec_context.name in _TEXT_CODECS]


def read_track(container: Any, track: Any) -> list[Recording]:
    for stream in container.streams:
        if stream.index != track.index:
            stream.discard = av.stream.Discard.all  # then an MP4's pictures are not even read
    return _recordings(_track_cues(container, track), "its subtitle track")


def _track_cues(container: Any, track: Any) -> Iterator[Cue]:
    video = container.streams.best("video")
    zero = float((video.start_time or 0) * video.time_base)
    prefix = 2 if track.codec_context.name == "mov_text" else 0  # the text's length
    for packet in packets_of(container, track):
        if packet is None or packet.pts is None or packet.is_corrupt:
            continue
        content = bytes(packet)[prefix : prefix + _MOST_CHARACTERS]
        if content:
            start = float(packet.pts * track.time_base) - zero
            seconds = float((packet.duration or 0) * track.time_base)
            yield _cue(start, start + seconds, content.decode(errors="replace") + "\n")


def _subrip(text: str) -> Iterator[Cue]:
    """A cue's text runs from the end of its timing's line to the start of the next such line."""
    line_start, line_end = _line_with_arrow(text, 0)
    while line_start < len(text):
        timing = _TIMING.match(text, line_start, line_end)
        body_start = line_end
        line_start, line_end = _line_with_arrow(text, body_start)
        if timing:
            start = _seconds(timing[1]) + int(timing[2]) / 1000
            end = _seconds(timing[3]) + int(timing[4]) / 1000
            yield _cue(start, end, text[body_start:line_start].lstrip("\r\n"))


def _line_with_arrow(text: str, after: int) -> tuple[int, int]:
    """Where the next one starts and ends. If there is none, both are the end of the text."""
    if (arrow := text.find(_ARROW, after)) < 0:
        return len(text), len(text)
    start = max(text.rfind("\n", after, arrow), text.rfind("\r", after, arrow)) + 1
    line_break = _LINE_BREAK.search(text, arrow)
    return start, line_break.start() if line_break else len(text)


def _dialogues(text: str) -> Iterator[Cue]:
    for found in _DIALOGUE.finditer(text):
        start = _seconds(found[1]) + float(f"0.{found[2]}")
        end = _seconds(found[3]) + float(f"0.{found[4]}")
        yield _cue(start, end, found[5])


def _seconds(clock: str) -> int:
    return sum(int(part) * 60**place for place, part in enumerate(reversed(clock.split(":"))))


def _cue(start: float, end: float, text: str) -> Cue:
    return Cue(start=start, end=end, text=_ESCAPED_SPACE.sub(" ", text[:_MOST_CHARACTERS]))


def _recordings(found: Iterable[Cue], source: str) -> list[Recording]:
    cues = []
    for count, cue in enumerate(found, 1):
        _check_count(count, source)
        if cue.start <= cue.end:
            cues.append(cue)
    cues = _merged(cues)
    firsts = [index for index in range(len(cues)) if _begins_a_recording(cues, index)]
    return [
        sorted(cues[first:after], key=lambda cue: cue.start)
        for first, after in pairwise([*firsts, len(cues)])
    ]


def _check_count(cues: int, source: str) -> None:
    if cues > MOST_CUES:
        raise RsedgeError(f"{source} has over {MOST_CUES:,} cues. Split the recording.")


def _merged(cues: list[Cue]) -> list[Cue]:
    """Lines that are shown together are one cue."""
    return [
        Cue(start=start, end=end, text="".join(cue.text for cue in group)[:_MOST_CHARACTERS])
        for (start, end), group in groupby(cues, lambda cue: (cue.start, cue.end))
    ]


def _begins_a_recording(cues: list[Cue], index: int) -> bool:
    """The clock goes back and stays back, which it doesn't for one cue that is out of place."""
    if index == 0:
        return True
    start = cues[index].start
    before = cues[index - 1].start
    earlier = cues[max(index - 2, 0)].start
    after = cues[min(index + 1, len(cues) - 1)].start
    return start < before and start <= earlier and after <= before
