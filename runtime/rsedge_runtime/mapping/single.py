"""One raster, from its file to its map."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path, PurePath

from ..classifier import Classifier
from ..errors import RsedgeError
from ..imagery.open import open_image
from ..imagery.preprocessing import Preprocessing
from ..imagery.readers.base import Need
from ..imagery.view import View, resolve
from ..progress import log, track
from ..storage.locations import Location, Stack
from .config import MapConfig
from .provenance import Provenance, source_name
from .scene_map import SceneMap, assemble
from .tiles.grid import Grid, TileRow
from .tiles.rows import classify_rows
from .tiles.tiling import lay_grid, survey
from .writers import PlacedMap, Writer, require_place

# Classifies all the rows of an open raster, here or on a cluster.
Classify = Callable[[Location, View, Grid], Iterator[TileRow]]


def classify_here(classifier: Classifier, config: MapConfig) -> Classify:
    if classifier.preprocessor.changes_arrays:
        raise RsedgeError(
            "A map has its own bands. Open the Classifier without `bgr`, `bands` or `value_range`."
        )
    own = classifier.preprocessor.options
    for name in ("band_names", "band_scale"):
        if getattr(own, name) is not None and getattr(config.reading, name) is None:
            raise RsedgeError(f"A map reads its own raster. Give `{name}` to the map too.")

    def classify(_raster: Location, view: View, grid: Grid) -> Iterator[TileRow]:
        return classify_rows(classifier, view, grid, range(grid.rows.tiles), config)

    return classify


def make_map(
    raster: Location,
    classes: tuple[str, ...],
    model: Preprocessing,
    config: MapConfig,
    classify: Classify,
    output: tuple[Path, Writer] | None,
    provenance: Provenance,
) -> SceneMap:
    with open_image(raster, resolve(config.reading, model), Need.WINDOWS) as view:
        log.debug("%s: %s.", raster, view.describe())
        place = view.reader.georeference
        if output is not None:
            require_place(output[1], place)
        grid = lay_grid(view.reader, config, model)
        log.debug(
            "Tiles: %d of %d x %d px (%s), with a stride of %d.",
            grid.tiles,
            grid.columns.tile,
            grid.rows.tile,
            "as asked" if config.options.tile or config.options.tile_meters else "the model's own",
            grid.columns.stride,
        )
        if not place.on_earth and (place.is_placed or place.has_rpcs):
            lack, remedy = place.lack
            log.warning("%s: %s, so its areas are in pixels. %s.", raster, lack, remedy)
        survey(view, grid)
        name = PurePath(str(raster)).name
        rows = track(classify(raster, view, grid), name, grid.rows.tiles, "row")
        provenance = replace(
            provenance,
            source=source_name(raster.files if isinstance(raster, Stack) else [raster]),
            product=view.reader.product,
            date=view.reader.date,
        )
        result = replace(assemble(classes, grid, place, rows), provenance=provenance)
        if output is not None:
            target, write = output
            write(target, PlacedMap(result, grid, place, partial(view.preview, grid.window)))
    return result
