"""The seam between a video's frames and each kind of telemetry."""

from enum import Enum
from typing import Protocol

from ..geotag import Geotag

REACH = 1.0  # the seconds for which a cue or a packet stands in, before or after its own


class NoPosition(Enum):
    """Why a frame has none."""

    NO_FIX = "the drone had no GPS fix"
    UNKNOWN_DIALECT = "its cues hold no position in a dialect that rsedge reads"
    AMBIGUOUS = "its GPS(...) is of no known dialect, so latitude can't be told from longitude"
    OFF_EARTH = "its coordinates are not on the Earth"
    UNCOVERED = "it has no cues for their times"
    UNPLACED = (
        "it joins several recordings' cues and is shorter than the video, so nothing says when the "
        "later ones begin. Classify each recording with its own file"
    )
    NO_PACKETS = "it has no MISB ST 0601 or ST 0104 packet with a position for their times"
    DAMAGED = "its packets for their times are damaged, or fail their checksums"
    STALE = "no position has come within a second of the frames"
    SEVERAL_AIRCRAFT = "it has several aircraft. Choose one with `mavlink_system`"


class Telemetry(Protocol):
    """A camera's pose at a time, from one kind of source."""

    source: str  # as a message names it

    def at(self, time: float) -> tuple[Geotag, NoPosition | None]:
        """What is known then, and the reason if that is no position. The times never fall."""

    def close(self) -> None: ...
