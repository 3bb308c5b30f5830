"""Classifying whole rasters, tile by tile. rasterio is imported only when a map is made."""

import os
from collections.abc import Iterable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from .. import arguments
from ..bundle import Bundle
from ..classifier import Classifier
from ..errors import RsedgeError
from ..extras import require
from ..imagery.sources import Location, location, stacked
from ..options import ReadOptions
from ..storage.files import is_container
from ..storage.outputs.naming import file_name, require_folder_name
from .options import MapOptions
from .scene_map import Mapped, SceneMap


def map_raster(
    classifier: Classifier,
    raster: str | os.PathLike[str] | Sequence[str | os.PathLike[str]],
    output: str | os.PathLike[str] | None = None,
    *,
    tile: int | None = None,
    tile_meters: float | None = None,
    stride: int | None = None,
    bands: Sequence[int] | None = None,
    value_range: Sequence[float] | None = None,
    min_valid: float = 0.0,
    overwrite: bool = False,
    nodata: float | None = None,
    scaled: bool | None = None,
    stack: bool = False,
    area: str | os.PathLike[str] | None = None,
    unknown: bool = False,
    layer: str | Sequence[str] | None = None,
) -> SceneMap:
    """Map one raster of any size, as `rsedge map` does. It needs the `geo` extra.

    Args:
        classifier: Opened without `bgr`, `bands` and `value_range`.
        raster: Any file that GDAL reads, or the address of a cloud-optimised GeoTIFF.
        output: A .tif, .gpkg, .geojson, .csv or .png file to write. GeoJSON needs georeferencing.
        tile: The tile in pixels. By default, that of the model's chips, or else its input size.
        tile_meters: The tile on the ground, in place of `tile`.
        stride: The step between tiles, and the size of a cell. By default, the tile.
        bands: The numbers of red, green and blue, counted from 1, for a colour model.
        value_range: The values that are black and white, in a raster of more than 8 bits.
        min_valid: A tile with less than this share of data is skipped.
        overwrite: Replace `output` if it exists.
        nodata: A value that stands for no data, beside any that the file declares.
        scaled: Apply the file's scale and offset. By default, as the model was trained.
        stack: `raster` is a list of files, which are the bands of one scene in that order.
        area: A vector file of polygons, in any coordinate system, outside which nothing is mapped.
        unknown: Tiles that are unlike the training data get a class of their own, the last.
        layer: The layer of `area` to take, or several, if more than one has polygons.

    Returns:
        The class and confidence of each cell, and the area of each class.

    Raises:
        ImageError: The raster can't be read, or doesn't suit the model or the options.
        RsedgeError: An argument is wrong, or `output` exists or is an input.

    Example:
        >>> with Classifier("bundle") as classifier:
        ...     result = map_raster(classifier, "ortho.tif", "map.geojson")
        >>> result.labels.tolist(), round(result.areas["forest"]), result.area_unit
        ([[0, 0, 1, 1]], 8199, 'm2')
    """
    options = map_options(
        tile=tile,
        tile_meters=tile_meters,
        stride=stride,
        min_valid=min_valid,
        bands=bands,
        value_range=value_range,
        nodata=nodata,
        scaled=scaled,
        area=area,
        layer=layer,
        unknown=unknown,
    )
    from .batch.mapper import inputs_of
    from .single import classify_here, make_map
    from .writers import new_map

    bundle = arguments.instance("classifier", classifier, Classifier)._backend.bundle
    source = (
        stacked(arguments.several("raster", raster, location))
        if stack
        else location("raster", raster)
    )
    classes, model = options.classes(bundle.manifest), classifier._inputs.preprocessing
    make = partial(make_map, source, classes, model, options, classify_here(classifier, options))
    if output is None:
        return make(None)
    inputs = inputs_of([source], bundle, options)
    with new_map(file_name("output", output), classes, overwrite, inputs) as staging:
        return make(staging)


def map_archive(
    bundle: str | os.PathLike[str],
    rasters: Iterable[str | os.PathLike[str]],
    folder: str | os.PathLike[str],
    *,
    format: str = "tif",
    scheduler: str | None = None,
    tile: int | None = None,
    tile_meters: float | None = None,
    stride: int | None = None,
    bands: Sequence[int] | None = None,
    value_range: Sequence[float] | None = None,
    min_valid: float = 0.0,
    overwrite: bool = False,
    nodata: float | None = None,
    scaled: bool | None = None,
    stack: bool = False,
    area: str | os.PathLike[str] | None = None,
    unknown: bool = False,
    layer: str | Sequence[str] | None = None,
    **settings: Any,
) -> list[Mapped]:
    """Map many rasters into a folder, as `rsedge map` does. It needs the `geo` extra.

    A raster that is mapped already is left alone, and one that fails stops no other.

    Args:
        bundle: The folder that export wrote.
        rasters: Files, addresses, and folders or archives of files.
        folder: Where the maps go, under the rasters' names.
        format: "tif", "gpkg", "geojson", "csv" or "png".
        scheduler: The address of a Dask scheduler to run on. That needs the `cluster` extra.
        tile: The tile in pixels. By default, that of the model's chips, or else its input size.
        tile_meters: The tile on the ground, in place of `tile`.
        stride: The step between tiles, and the size of a cell. By default, the tile.
        bands: The numbers of red, green and blue, counted from 1, for a colour model.
        value_range: The values that are black and white, in a raster of more than 8 bits.
        min_valid: A tile with less than this share of data is skipped.
        overwrite: Replace the maps that were made otherwise.
        nodata: A value that stands for no data, beside any that the file declares.
        scaled: Apply the file's scale and offset. By default, as the model was trained.
        stack: The files are the bands of one scene, in that order; or each folder is one scene.
        area: A vector file of polygons, in any coordinate system, outside which nothing is mapped.
            A raster that lies outside it gets no map and no outcome.
        unknown: Tiles that are unlike the training data get a class of their own, the last.
        layer: The layer of `area` to take, or several, if more than one has polygons.
        **settings: Those of `Classifier`, such as `precision`.

    Returns:
        How each raster ended. Look at each one's `error`.

    Raises:
        BundleError: The bundle is missing or damaged.
        BackendError: No backend can run it.
        RsedgeError: An argument is wrong, a map would replace an input, or the cluster fails.

    Example:
        >>> [each.output.name for each in map_archive("bundle", ["ortho.tif"], "maps")]
        ['ortho.tif']
    """
    options = map_options(
        tile=tile,
        tile_meters=tile_meters,
        stride=stride,
        min_valid=min_valid,
        bands=bands,
        value_range=value_range,
        nodata=nodata,
        scaled=scaled,
        area=area,
        layer=layer,
        unknown=unknown,
        scheduler=scheduler,
    )
    from .batch.mapper import Mapper

    sources = scenes_of(rasters, stack)
    mapper = Mapper(Bundle.open(bundle), options, settings, scheduler, overwrite)
    require_folder_name(target := arguments.path("folder", folder), "several maps need a folder")
    return list(mapper.to_folder(sources, target, arguments.text("format", format), stack))


def map_options(
    *,
    tile: int | None,
    tile_meters: float | None,
    stride: int | None,
    min_valid: float,
    bands: Sequence[int] | None,
    value_range: Sequence[float] | None,
    nodata: float | None,
    scaled: bool | None,
    area: object,
    layer: object,
    unknown: bool,
    scheduler: str | None = None,
) -> MapOptions:
    """The arguments, checked; and that this Python has what they need."""
    require("Mapping", "geo", *(["cluster"] if scheduler else []), also=("pyproj", "shapely"))
    from .tiles.area import Area

    layers = () if layer is None else arguments.several("layer", layer, arguments.text)
    if layers and area is None:
        raise RsedgeError("`layer` names a layer of the `area` file. Add that file.")
    return MapOptions(
        tile=tile,
        tile_meters=tile_meters,
        stride=stride,
        rendering=ReadOptions(bands=bands, value_range=value_range),
        min_valid=min_valid,
        nodata=nodata,
        scaled=scaled,
        area=None if area is None else Area.read(arguments.path("area", area), layers),
        unknown=bool(unknown),
    )


def scenes_of(rasters: object, stack: bool) -> Sequence[Location]:
    """With `stack`, files become one scene. Folders stay as they are."""
    sources = arguments.several("rasters", rasters, location)
    folders = [x for x in sources if isinstance(x, Path) and is_container(x)] if stack else sources
    if len(folders) == len(sources):
        return sources
    if folders:
        raise RsedgeError(
            "With `stack`, give the files of one scene or folders of scenes, not both."
        )
    return [stacked(sources)]
