"""How high each camera is over a DEM. Most tags only say how high it is over the take-off point."""

from dataclasses import replace

import numpy as np

from ...errors import ImageError
from ...imagery.geo.positions import Position
from ...progress import log
from ..geotag import Geotag
from ..options import CameraOptions
from ..pictures import Picture
from ..pose import Shot
from .dem import Dem

_WALK = 500  # metres from the first picture, within which the aircraft took off
_SLACK = 10  # metres by which a take-off may lie outside the elevations there
_LEAST_CLEARANCE = 0.1  # of the tagged height


class Heights:
    """An altitude tag may be tens of metres from a DEM's datum. The first picture settles that."""

    def __init__(self, dem: Dem, takeoff: float | None) -> None:
        self.dem = dem
        self._stated_takeoff = takeoff
        self._first_ground: float | None = None
        self._datum: float | None = None

    def over_dem(self, picture: Picture, options: CameraOptions) -> tuple[Shot, float]:
        """The shot with its height over the ground below it, and that ground's elevation."""
        shot = self._in_valley(picture.geotag.overridden(options, self.dem.at)).shot(picture.size)
        pose = shot.pose
        ground = self._ground_below(shot)
        if pose.above == "ground":
            centre = picture.geotag.centre  # a KLV height is over the frame's centre
            base = None if centre is None else self.dem.at(centre)
            altitude = (ground if base is None else base) + pose.height
        else:
            altitude = (
                self._takeoff(pose.position, pose.height, pose.altitude, ground) + pose.height
            )
        height = max(altitude - ground, _LEAST_CLEARANCE * pose.height)
        return Shot(shot.camera, replace(pose, height=height, above="ground")), ground

    def _in_valley(self, tag: Geotag) -> Geotag:
        """A camera that is lower than its take-off point may still be high over the ground."""
        if tag.above == "ground" or tag.position is None or tag.height is None or tag.height > 0:
            return tag
        if (ground := self.dem.at(tag.position)) is None:
            return tag
        takeoff = self._takeoff(tag.position, tag.height, tag.altitude, ground)
        return replace(tag, height=takeoff + tag.height - ground, above="ground")

    def _ground_below(self, shot: Shot) -> float:
        if (below := self.dem.at(shot.pose.position)) is not None:
            return below
        seen = self.dem.around(shot.pose.position, shot.footprint(4))
        if np.isnan(seen).all():
            raise ImageError(
                "the `dem` has no elevation for its ground. Give one that covers the flight."
            )
        return float(np.nanmedian(seen))

    def _takeoff(
        self, position: Position, height: float, altitude: float | None, ground: float
    ) -> float:
        if self._stated_takeoff is not None:
            return self._stated_takeoff
        if self._first_ground is None:
            self._first_ground = ground
        if altitude is None:
            return self._first_ground
        tagged = altitude - height
        if self._datum is None:
            steps = np.linspace(-_WALK, _WALK, 41)
            near = self.dem.around(position, np.stack(np.meshgrid(steps, steps), axis=-1))
            known = np.append(near[np.isfinite(near)], ground)
            is_possible = known.min() - _SLACK <= tagged <= known.max() + _SLACK
            self._datum = 0.0 if is_possible else ground - tagged
            log.debug("Take-off: %.1f m by the tags, %.1f m taken.", tagged, tagged + self._datum)
        return tagged + self._datum
