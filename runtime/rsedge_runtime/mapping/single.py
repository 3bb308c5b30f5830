"""One raster, from its file to its map."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path, PurePath

from ..classifier import Classifier
from ..errors import ImageError, RsedgeError
from ..imagery.input_checks import InputChecks
from ..imagery.open import open_image
from ..imagery.preprocessing import Preprocessing, with_reading
from ..imagery.preprocessor import reading_for
from ..imagery.readers.base import Need
from ..imagery.sources import Location
from ..imagery.view import View
from ..progress import log, track
from .options import MapOptions
from .scene_map import SceneMap, assemble
from .tiles.grid import Grid, TileRow
from .tiles.rows import classify_rows
from .tiles.tiling import lay_grid
from .writers import Writer, require_place

# Classifies all the rows of an open raster, here or on a cluster.
Classify = Callable[[Location, View, Grid], Iterator[TileRow]]


def classify_here(classifier: Classifier, options: MapOptions) -> Classify:
    if classifier._inputs.changes_arrays:
        raise RsedgeError(
            "A map has its own bands. Open the Classifier without `bgr`, `bands` or `value_range`."
        )
    return lambda _, view, grid: classify_rows(
        classifier, view, grid, range(grid.rows.tiles), options
    )


@contextmanager
def open_raster(
    raster: Location, model: Preprocessing, options: MapOptions, doubts: InputChecks
) -> Iterator[View]:
    """An ImageError in the block gets the raster's name."""
    how = reading_for(with_reading(model, options.nodata, options.scaled), options.rendering)
    try:
        with open_image(raster, how, doubts, Need.WINDOWS) as view:
            yield view
    except ImageError as error:
        raise type(error)(error.reason, error.path or str(raster)) from error


def make_map(
    raster: Location,
    classes: tuple[str, ...],
    model: Preprocessing,
    options: MapOptions,
    classify: Classify,
    output: tuple[Path, Writer] | None,
) -> SceneMap:
    with open_raster(raster, model, options, InputChecks()) as view:
        log.debug("%s: %s.", raster, view.describe())
        place = view.reader.georeference
        if output is not None:
            require_place(output[1], place)
        grid = lay_grid(view.reader, options, model)
        log.debug(
            "Tiles: %d of %d x %d px (%s), with a stride of %d.",
            grid.tiles,
            grid.columns.tile,
            grid.rows.tile,
            "as asked" if options.tile or options.tile_meters else "the model's own",
            grid.columns.stride,
        )
        if not place.on_earth and (place.is_placed or place.has_rpcs):
            lack, remedy = place.lack
            log.warning("%s: %s, so its areas are in pixels. %s.", raster, lack, remedy)
        view.survey(grid.window, grid.region.touches if grid.region else bool)
        name = PurePath(str(raster)).name
        rows = track(classify(raster, view, grid), name, grid.rows.tiles, "row")
        result = assemble(classes, grid, place, rows)
        if output is not None:
            target, write = output
            write(target, result, grid, view)
    return result
