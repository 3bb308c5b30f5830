"""Which files are videos, and which go with one: its proxy, its thumbnails and its telemetry."""

import re
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from ..errors import RsedgeError
from ..imagery.finding import IMAGE_SUFFIXES, VIDEO_SUFFIXES, images_among
from ..progress import log
from ..redaction import is_url
from ..storage.files import is_file, list_files, open_binary

_SUBTITLES = (".srt", ".ass", ".ssa", ".vtt")
_OTHER_LOGS = (".klv", ".gpx", ".nmea", ".tlog", ".osd")
# Those of MP4 and MOV, Matroska, AVI, MPEG-TS, and raw H.264 and H.265.
_SIGNATURE = re.compile(
    rb"....ftyp(?:iso[m0-9]|mp4|avc1|qt  |XAVC|M4V )|\x1a\x45\xdf\xa3|RIFF....AVI "
    rb"|G.{187}G.{187}G|\0\0\0\x01[\x09\x27\x40\x46\x47\x67]",
    re.DOTALL,
)
_SIGNATURE_BYTES = 377
# How cameras name a small copy or a still of a recording, and the recording itself.
_COPIES = (
    (re.compile(r"(.+)\.(?:lrf|lrv)"), r"\1"),  # DJI, and GoPro's first models
    (re.compile(r"gl(\w\w\d{4})\.lrv"), r"gh\1"),  # GoPro
    (re.compile(r"gl(\w\w\d{4})\.lrv"), r"gx\1"),
    (re.compile(r"lrv_(\d+_\d+)_\d\d_(\d+)\.\w+"), r"vid_\1_00_\2"),  # Insta360
    (re.compile(r"(.*c\d{4})(?:s\d\d\.mp4|t\d\d\.jpg)"), r"\1"),  # Sony's SUB and THMBNL
)


def is_video(file: Path) -> bool:
    """Of a file that was given by its own name. If that says nothing, its first bytes do."""
    if (suffix := file.suffix.lower()) in IMAGE_SUFFIXES or is_url(str(file)):
        return False
    if suffix in VIDEO_SUFFIXES:
        return True
    with suppress(OSError, RsedgeError):
        if is_file(file):  # a pipe can be read only once
            with open_binary(file) as content:
                return _SIGNATURE.match(content.read(_SIGNATURE_BYTES)) is not None
    return False


def list_images_and_videos(container: Path) -> list[Path]:
    """All below a folder or archive, by name. Each recording counts once, without its copies."""
    files = list(list_files(container))
    videos = {file for file in files if file.suffix.lower() in VIDEO_SUFFIXES}
    if not videos:
        return images_among(files, container)
    copies = _copies(files, videos)
    others = [file for file in files if file not in videos and file not in copies]
    taken = {*images_among(others, container, may_be_empty=True), *(videos - copies)}
    return sorted(taken, key=lambda file: file.parts)


def _copies(files: Iterable[Path], videos: set[Path]) -> set[Path]:
    """A camera keeps them in the recording's folder, or in one beside that."""
    originals = (video for video in videos if not _originals_of(video))
    stems = {(_shelf(video), video.stem.lower()) for video in originals}
    copies = {x for x in files if any((_shelf(x), stem) in stems for stem in _originals_of(x))}
    for copy in sorted(copies):
        log.debug("Leaving out %s, a proxy or thumbnail of a video that is there too.", copy)
    return copies


def _shelf(file: Path) -> Path:
    is_sonys = file.parent.name.upper() in ("CLIP", "SUB", "THMBNL")
    return file.parent.parent if is_sonys else file.parent


def _originals_of(file: Path) -> list[str]:
    name = file.name.lower()
    return [found.expand(stem) for pattern, stem in _COPIES if (found := pattern.fullmatch(name))]


def subtitle_files(video: Path) -> list[Path]:
    return _side_files(video, _SUBTITLES)


def other_logs(video: Path) -> list[Path]:
    """Telemetry of the kinds that rsedge doesn't read."""
    return _side_files(video, _OTHER_LOGS)


def _side_files(video: Path, suffixes: Iterable[str]) -> list[Path]:
    """Named as `a.srt` or as `a.mp4.srt`, in any of the usual letter cases."""
    stems = dict.fromkeys((video.stem, video.stem.upper(), video.stem.lower(), video.name))
    found = []
    for suffix in suffixes:
        spellings = (suffix.upper(), suffix, suffix.title())
        names = (video.parent / f"{stem}{spelling}" for stem in stems for spelling in spellings)
        if file := next(filter(is_file, names), None):
            found.append(file)
    return found
