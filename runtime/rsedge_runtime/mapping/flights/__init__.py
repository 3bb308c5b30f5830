"""One map from a flight's photos or videos. rasterio and OpenCV are imported only to make one."""

import os
import threading
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from ... import arguments
from ...bundle.folder import BUNDLE
from ...classifier import Classifier
from ...errors import ImageError, RsedgeError, join_names
from ...extras import require
from ...flight.live.source import LiveSource
from ...flight.options import CameraOptions
from ...imagery.finding import without_twins
from ...imagery.sources import ImageSource
from ...option_groups import documenting_init, takes
from ...progress import log, track
from ...storage.files import is_container
from ...storage.locations import refuse_url
from ...video.files import is_video, list_images_and_videos, subtitle_files
from ...video.live.addresses import is_stream
from ...watching import WatchedFolder
from .flight_map import FlightMap, PlacedPicture
from .options import FlightOptions

if TYPE_CHECKING:
    from typing_extensions import Unpack

    from ..._keywords import FlightMapperKeywords, MapFlightKeywords
    from .flight import Flight

FilePath = str | os.PathLike[str]


@takes(FlightOptions, CameraOptions)
def map_flight(
    classifier: Classifier,
    sources: FilePath | Iterable[FilePath] | LiveSource | WatchedFolder,
    output: str | os.PathLike[str] | None = None,
    *,
    footprints: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    **options: "Unpack[MapFlightKeywords]",
) -> FlightMap:
    """Map a flight, as `rsedge map-flight` does. It needs the `flight` extra.

    A picture that fails stops no other. Look at the `status` of each of the result's `pictures`.

    Args:
        classifier: The model.
        sources: Photos and videos, and folders or archives of them, in the order of the flight.
            Or one stream, `LiveSource` or `WatchedFolder`, whose map is written again every few
            seconds until it ends.
        output: A .tif, .gpkg, .geojson, .csv or .png file to write.
        footprints: A GeoJSON file to write, with a polygon for each picture in the map.
        overwrite: Replace those files if they exist.

    Returns:
        The class, confidence and count of views of each cell, and where each picture lies.

    Raises:
        ImageError: No picture gives a tile. The error is the first one's.
        RsedgeError: An argument is wrong, or a file to write exists or is an input.

    Example:
        >>> result = map_flight(Classifier("bundle"), "photos", "flight.tif", tile_meters=16)
        >>> result.crs, {picture.status for picture in result.pictures}
        ('EPSG:32632', {'adjusted'})
    """
    mapping = FlightOptions.among(options)
    camera = CameraOptions.among(options)
    if isinstance(sources, (str, os.PathLike)) and is_stream(sources):
        sources = LiveSource(sources)
    if isinstance(sources, (LiveSource, WatchedFolder)):
        return map_live(classifier, sources, output, footprints, overwrite, mapping, camera)
    return map_files(classifier, sources, output, footprints, overwrite, mapping, camera)


@documenting_init
class FlightMapper:
    """A flight's map that grows with each photo. It needs the `flight` extra.

    It keeps about 150 kB of each picture. It may be called from several threads.

    Args:
        classifier: The model. It must stay open.

    Raises:
        RsedgeError: An argument is wrong.

    Example:
        >>> from pathlib import Path
        >>> mapper = FlightMapper(Classifier("bundle"), tile_meters=16)
        >>> for photo in sorted(Path("photos").iterdir())[:2]:
        ...     mapper.add(photo)
        ...     print(mapper.map().views.max())
        1
        2
    """

    @takes(FlightOptions, CameraOptions)
    def __init__(self, classifier: Classifier, **options: "Unpack[FlightMapperKeywords]") -> None:
        mapping = FlightOptions.among(options)
        self._flight = _new_flight(classifier, mapping, CameraOptions.among(options))
        self._inputs = _fixed_inputs(classifier, mapping)
        self._lock = threading.Lock()

    def add(self, source: ImageSource) -> None:
        """Classify a picture's tiles, and match it with the earlier pictures around it.

        Args:
            source: A photo with its tags, as a file or as its content; or a video's file.

        Raises:
            ImageError: It can't be read, or lacks a tag. The mapper can still be used.
        """
        with self._lock:
            self._flight.add(source)

    def map(
        self,
        output: str | os.PathLike[str] | None = None,
        *,
        footprints: str | os.PathLike[str] | None = None,
        overwrite: bool = False,
    ) -> FlightMap:
        """Adjust all the pictures so far, and give their map.

        Args:
            output: A .tif, .gpkg, .geojson, .csv or .png file to write.
            footprints: A GeoJSON file to write, with a polygon for each picture in the map.
            overwrite: Replace those files if they exist. A reader never sees half a file.

        Returns:
            The map, which later pictures don't change.

        Raises:
            RsedgeError: A file is to be written while no tile is placed, or exists, or is an input.
        """
        from .outputs import new_outputs

        with self._lock:
            result, placed = self._flight.map()
            inputs = [*self._inputs, *self._flight.files]
        if output is None and footprints is None:
            return result
        with new_outputs(output, footprints, result.classes, overwrite, inputs) as write:
            if placed is None:
                raise _nothing_to_map(result.pictures)
            write(placed, result.pictures)
        return result


def map_files(
    classifier: Classifier,
    sources: object,
    output: FilePath | None,
    footprints: FilePath | None,
    overwrite: bool,
    mapping: FlightOptions,
    camera: CameraOptions,
) -> FlightMap:
    """As `map_flight`, for a caller that has the option groups."""
    flight = _new_flight(classifier, mapping, camera)
    from .outputs import new_outputs

    files = _files_of(sources, classifier)
    telemetry = [side for file in files if is_video(file) for side in subtitle_files(file)]
    inputs = [*_fixed_inputs(classifier, mapping), *files, *telemetry]
    with new_outputs(output, footprints, flight.classes, overwrite, inputs) as write:
        for file in track(files, "Mapping", len(files), "file"):
            try:
                flight.add(file)
            except ImageError as error:
                flight.add_failure(ImageError(error.reason, str(file)))
        result, placed = flight.map()
        if placed is None:
            raise _nothing_to_map(result.pictures)
        write(placed, result.pictures)
    _warn_of_gaps(result.pictures)
    return result


def map_live(
    classifier: Classifier,
    source: LiveSource | WatchedFolder,
    output: FilePath | None,
    footprints: FilePath | None,
    overwrite: bool,
    mapping: FlightOptions,
    camera: CameraOptions,
    on_start: Callable[[Callable[[], None]], object] = lambda _stop: None,
) -> FlightMap:
    """`on_start` is given a function that ends it from any thread."""
    flight = _new_flight(classifier, mapping, camera)
    from .growing import GrowingMap

    growing = GrowingMap(classifier, flight, source, mapping.every)
    on_start(growing.stop)
    result = growing.run(output, footprints, overwrite, _fixed_inputs(classifier, mapping))
    if not growing.is_placed:
        raise _nothing_to_map(result.pictures)
    _warn_of_gaps(result.pictures)
    return result


def require_extras(options: FlightOptions) -> None:
    """Without the adjustment a map can be tens of metres off, so that takes the user's word."""
    try:
        if options.align:
            require("Mapping a flight", "flight")
    except RsedgeError as error:
        raise RsedgeError(
            f"{error}\nOr give `align=False` to trust the tags, which can be tens of metres off."
        ) from None
    require("Mapping", "geo", also=("pyproj", "shapely"))


def _new_flight(classifier: Classifier, mapping: FlightOptions, camera: CameraOptions) -> "Flight":
    arguments.instance("classifier", classifier, Classifier)
    require_extras(mapping)
    from .flight import Flight

    return Flight(classifier, mapping, camera)


def _files_of(sources: object, classifier: Classifier) -> list[Path]:
    def checked(name: str, value: object) -> Path:
        refuse_url(value)
        return arguments.path(name, value)

    paths = arguments.several("sources", sources, checked)
    found: list[Path] = []
    for path in paths:
        found += list_images_and_videos(path) if is_container(path) else [path]
    distinct = list({file.resolve(): file for file in found}.values())
    return without_twins(distinct, keep_photos=classifier.preprocessor.options.takes_colours)


def _fixed_inputs(classifier: Classifier, mapping: FlightOptions) -> list[Path]:
    dem = [] if mapping.dem is None else [Path(mapping.dem)]
    return [*BUNDLE.own_files(classifier.session.bundle.path), *dem]


def _nothing_to_map(pictures: Sequence[PlacedPicture]) -> RsedgeError:
    explained = [each for each in pictures if each.reason]
    if not pictures:
        return RsedgeError("There is no picture to map. Give photos or a video.")
    if not explained:
        return RsedgeError("No tile lies on ground that the `dem` covers. Give one that does.")
    bare = [each for each in explained if each.footprint]
    failed = [each for each in explained if each.status == "failed"]
    left_out = [each for each in explained if each.status == "left out"]
    first = max(bare, failed, left_out, key=len)[0]
    return ImageError(first.reason or "", first.path)


def _warn_of_gaps(pictures: Sequence[PlacedPicture]) -> None:
    left_out = [each for each in pictures if each.status == "left out"]
    for reason in dict.fromkeys(each.reason for each in left_out):
        first, *others = (each.name for each in left_out if each.reason == reason)
        likewise = f" The same goes for {join_names(others, 3)}." if others else ""
        log.warning("%s is left out: %s%s", first, reason, likewise)
    bare = [each for each in pictures if each.footprint and each.reason]
    if bare:
        names = join_names((each.name for each in bare), 3)
        log.warning("No tile comes from %s. The first has none because %s", names, bare[0].reason)
