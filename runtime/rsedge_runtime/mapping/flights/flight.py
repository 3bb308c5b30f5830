"""A flight so far: its pictures, and the map that they make. It needs the `geo` extra."""

import os
from collections import defaultdict
from collections.abc import Callable, Generator, Iterator
from contextlib import closing, suppress
from dataclasses import replace
from itertools import islice, takewhile
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import rasterio
from PIL import Image

from ...classifier import Classifier
from ...errors import ImageError, RsedgeError
from ...flight.options import CameraOptions
from ...flight.pictures import Picture, read_frames, read_photo
from ...flight.pose import Pose, Shot
from ...flight.terrain.dem import Dem
from ...flight.terrain.heights import Heights
from ...flight.tiles import TileSize
from ...progress import log, track
from ...storage.files import is_file
from ...video import Video
from ...video.files import is_video
from ..config import map_classes
from ..provenance import provenance_of
from ..writers import PlacedMap
from .captures import Capture, Cutter, is_copy, thumbnail_of
from .cells.gridding import GridSizes, grid_map
from .flight_map import FlightMap, PlacedPicture
from .keyframes import keyframes
from .layout import Layout, lifted
from .options import FlightOptions

if TYPE_CHECKING:  # which needs the flight extra
    from ...flight.alignment import Aligner

_MOST_CELLS_ACROSS = 10  # a tile
# The heights are checked at this count of pictures and at its powers, so that later pictures are
# cut at the right scale the first time. That keeps the sum of the work linear.
_CHECKS_AT = 4
_COPY = "it is a copy of an earlier picture."


class Flight:
    def __init__(
        self, classifier: Classifier, options: FlightOptions, camera: CameraOptions
    ) -> None:
        if options.dem is not None and camera.ground_altitude is not None:
            raise RsedgeError("`dem` and `ground_altitude` both say where the ground is. Give one.")
        size = TileSize.of(classifier.preprocessing, options.tile_meters)
        self.classes = map_classes(classifier.session.bundle.manifest, options.unknown)
        self._classifier = classifier
        self._options = options
        self._camera = camera
        self._sizes = _grid_sizes(size.meters, options.cell_meters)
        self._cutter = Cutter(classifier, size, len(self.classes))
        self._dem = None if options.dem is None else Dem(Path(options.dem))
        self._heights = Heights(self._dem, options.takeoff_altitude) if self._dem else None
        self._aligner = _aligner(classifier) if options.align else None
        self._captures: list[Capture] = []
        self._latest_at: dict[Pose, int] = {}  # the number of the last capture from each
        self._has_colour = False
        self._rejected: list[tuple[int, PlacedPicture]] = []  # with the next capture's number
        self._layout: Layout | None = None
        self._lift = 0.0
        self._next_check = _CHECKS_AT

    @property
    def files(self) -> list[Path]:
        paths = dict.fromkeys(each.path for each in self._captures)
        return [Path(path) for path in paths if path is not None]

    def add(self, source: object) -> None:
        """A photo, or a video's file."""
        with closing(self.pictures_in(source)) as pictures:
            for picture in pictures:
                self.add_picture(picture)

    def pictures_in(
        self, source: object, is_over: Callable[[], bool] = lambda: False
    ) -> Generator[Picture, None, None]:
        """A photo, or those frames of a video's file that are worth the work."""
        if not (isinstance(source, (str, os.PathLike)) and is_video(Path(source))):
            yield read_photo(source)
            return
        with closing(self._frames(source)) as frames:
            chosen = keyframes(takewhile(lambda _: not is_over(), frames), self.shot_of)
            yield from track(chosen, Path(source).name, None, "frame")

    def add_picture(self, picture: Picture) -> None:
        """After an error, the flight is as it was."""
        shot, ground = self._tagged(picture)
        likely = replace(shot.pose, height=float(lifted(shot.pose.height, self._lift)))
        cut, preview = self._cutter.cut(picture, Shot(shot.camera, likely))
        if self._rejects_as_copy(picture, shot.pose, preview):
            return
        capture = Capture(
            path=picture.path,
            time=picture.time,
            geotag=picture.geotag,
            shot=shot,
            ground=ground,
            cut=cut,
            thumbnail=thumbnail_of(preview),
        )
        tag = picture.geotag
        self._has_colour |= not tag.is_thermal
        if self._aligner is not None:
            # A sensor that states its ground knows it better than matches can from kilometres away.
            keeps_tags = tag.centre or tag.corners or (tag.is_thermal and self._has_colour)
            self._aligner.add(shot, None if keeps_tags else np.asarray(preview.convert("L")))
        self._latest_at[shot.pose] = len(self._captures)
        self._captures.append(capture)
        self._layout = None
        if len(self._captures) >= self._next_check:
            self._next_check *= _CHECKS_AT
            self._lift = self._laid_out().recent_lift

    def shot_of(self, picture: Picture) -> Shot:
        """By its tags alone."""
        return self._tagged(picture)[0]

    def add_failure(self, error: ImageError) -> None:
        failed = PlacedPicture(path=error.path, status="failed", reason=error.reason)
        self._rejected.append((len(self._captures), failed))

    def forget_rejections(self, path: str) -> None:
        """Of a file that has changed, and is read again."""
        self._rejected = [each for each in self._rejected if each[1].path != path]

    def map(self) -> tuple[FlightMap, PlacedMap | None]:
        """The second is None while no tile is placed."""
        placed = None
        described: list[PlacedPicture] = []
        tie_error = None
        if self._captures:
            layout = self._laid_out()
            self._cut_again(layout)
            placed = grid_map(tuple(self._captures), layout, self.classes, self._sizes)
            described = layout.describe(self._captures)
            tie_error = layout.alignment.error
        numbered = sorted([*self._rejected, *enumerate(described)], key=lambda each: each[0])
        result = FlightMap(
            classes=self.classes,
            labels=np.empty((0, 0), np.int32),
            confidence=np.empty((0, 0), np.float32),
            areas=dict.fromkeys(self.classes, 0.0),
            area_unit="m2",
            provenance=provenance_of(self._classifier.session.bundle, self.files),
            views=np.empty((0, 0), np.int32),
            pictures=tuple(picture for _, picture in numbered),
            tie_error=tie_error,
        )
        if placed is None:
            return result, None
        cells = placed.result
        result = replace(
            result,
            labels=cells.labels,
            confidence=cells.confidence,
            areas=cells.areas,
            views=cells.views,
            crs=placed.place.crs.to_string(),
            bounds=rasterio.transform.array_bounds(*cells.labels.shape, placed.place.transform),
        )
        return result, replace(placed, result=result)

    def _tagged(self, picture: Picture) -> tuple[Shot, float]:
        """With the elevation of the ground below it."""
        try:
            if self._heights is None:
                return picture.shot(self._camera), 0.0
            return self._heights.over_dem(picture, self._camera)
        except ImageError as error:
            raise type(error)(error.reason, picture.path) from error

    def _rejects_as_copy(self, picture: Picture, pose: Pose, preview: Image.Image) -> bool:
        """A copy would vote twice, and its match with its original would pass for a check."""
        if pose not in self._latest_at:
            return False
        original = self._captures[self._latest_at[pose]]
        if not is_copy(preview, original.thumbnail):
            return False
        if picture.path is None or picture.path != original.path:
            copy = PlacedPicture(path=picture.path, time=picture.time, status="left out")
            self._rejected.append((len(self._captures), replace(copy, reason=_COPY)))
        return True

    def _frames(self, video: str | os.PathLike[str]) -> Generator[Picture, None, None]:
        return read_frames(Video(video, self._options.every), self._classifier.preprocessor.bgr)

    def _laid_out(self) -> Layout:
        if self._layout is None:
            self._layout = Layout.of(self._captures, self._aligner, self._dem)
        return self._layout

    def _cut_again(self, layout: Layout) -> None:
        """Those whose tags gave the model the wrong scale, unless their files have changed."""
        stale = defaultdict[str, dict[float | None, tuple[int, Shot]]](dict)
        shots = layout.shots(self._captures)
        for index in np.flatnonzero(layout.is_used).tolist():
            capture = self._captures[index]
            if capture.path is not None and not capture.cut.suits(shots[index]):
                stale[capture.path][capture.time] = index, shots[index]
        for path, wanted in stale.items():
            log.debug("%s: cutting it again, at its corrected pose.", path)
            with suppress(ImageError):
                for picture in self._read_again(path, set(wanted)):
                    index, shot = wanted[picture.time]
                    capture = self._captures[index]
                    if picture.geotag == capture.geotag:
                        cut, _ = self._cutter.cut(picture, shot)
                        self._captures[index] = replace(capture, cut=cut)

    def _read_again(self, path: str, times: set[float | None]) -> Iterator[Picture]:
        if not is_file(Path(path)):  # a pipe can be read only once
            return
        if None in times:
            yield read_photo(path)
            return
        with closing(self._frames(path)) as frames:
            yield from islice((frame for frame in frames if frame.time in times), len(times))


def _grid_sizes(tile: float, cell: float | None) -> GridSizes:
    least = tile / _MOST_CELLS_ACROSS
    if cell is not None and not least <= cell <= tile:
        raise RsedgeError(
            f"`cell_meters={cell:g}` doesn't suit tiles of {tile:.4g} m. Give {least:.4g} to "
            f"{tile:.4g}."
        )
    return GridSizes(tile=tile, cell=cell or tile)


def _aligner(classifier: Classifier) -> "Aligner":
    from ...flight.alignment import Aligner

    return Aligner(classifier.session.options.threads)
