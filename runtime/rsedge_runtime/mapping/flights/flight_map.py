"""A flight's finished map, and what became of each picture."""

from dataclasses import dataclass, field
from typing import Literal

from ...imagery.geo.positions import Position
from ..scene_map import SceneMap

Status = Literal["adjusted", "tags", "left out", "failed"]


@dataclass(frozen=True, kw_only=True)
class PlacedPicture:
    """What became of one photo, or of one frame of a video.

    Attributes:
        path: Its file, or None if it was given in memory.
        time: Of a frame, the seconds since the video's first.
        status: "adjusted" to the pictures that it matches; placed by its "tags" alone; "left out",
            for the `reason` given; or "failed", as it can't be read or lacks a tag.
        footprint: The ground in its top left, bottom left, bottom right and top right corners. The
            sky and far ground are drawn in. None if it is not in the map.
        tiles: How many of its tiles were classified.
        moved: How many metres the adjustment moved its corners, on average.
        reason: Why it is not in the map, or has no tiles.
    """

    path: str | None
    time: float | None = None
    status: Status
    footprint: tuple[Position, ...] | None = None
    tiles: int = 0
    moved: float = 0.0
    reason: str | None = None

    @property
    def name(self) -> str:
        """Its path, and a frame's time."""
        path = self.path or "a picture in memory"
        return path if self.time is None else f"{path} at {self.time:g} s"


@dataclass(frozen=True, eq=False, kw_only=True)
class FlightMap(SceneMap):
    """A flight's map, with north up. While no tile is placed, it has no rows.

    Attributes:
        pictures: Each photo and each frame that was taken, in their order.
        crs: The cells' coordinate system, such as "EPSG:32632": the UTM zone of the flight.
        bounds: The map's left, bottom, right and top in that system.
        tie_error: How many metres apart two pictures put one point of the ground, as the median
            of the points that the adjustment used. None if nothing matched.
    """

    pictures: tuple[PlacedPicture, ...] = field(repr=False)
    crs: str | None = None
    bounds: tuple[float, float, float, float] | None = None
    tie_error: float | None = None
