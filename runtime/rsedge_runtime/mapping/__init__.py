"""Classifying whole rasters, tile by tile. rasterio is imported only when a map is made."""

import os
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from .. import arguments
from ..bundle import Bundle
from ..classifier import Classifier
from ..errors import RsedgeError
from ..imagery.finding import as_products
from ..option_groups import takes
from ..options import DecisionOptions, ReadOptions, RunOptions
from ..storage.files import is_container
from ..storage.locations import Location, location, stacked
from ..storage.outputs.naming import file_name, require_folder_name
from .config import MapConfig
from .options import MapOptions
from .provenance import provenance_of
from .scene_map import Mapped, SceneMap

if TYPE_CHECKING:
    from typing_extensions import Unpack

    from .._keywords import MapArchiveKeywords, MapRasterKeywords


@takes(MapOptions, ReadOptions)
def map_raster(
    classifier: Classifier,
    raster: str | os.PathLike[str] | Sequence[str | os.PathLike[str]],
    output: str | os.PathLike[str] | None = None,
    *,
    overwrite: bool = False,
    stack: bool = False,
    **options: "Unpack[MapRasterKeywords]",
) -> SceneMap:
    """Map one raster of any size, as `rsedge map` does. It needs the `geo` extra.

    Args:
        classifier: Opened without `bgr`, `bands` and `value_range`.
        raster: Any file that GDAL reads, a product's folder or archive, or the address of a
            cloud-optimised GeoTIFF.
        output: A .tif, .gpkg, .geojson, .csv or .png file to write. GeoJSON needs georeferencing.
        overwrite: Replace `output` if it exists.
        stack: `raster` is a list of files, which are the bands of one scene in that order.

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
    config = MapConfig.load(MapOptions.among(options), ReadOptions.among(options))
    from .batch.mapper import inputs_of
    from .single import classify_here, make_map
    from .writers import new_map

    bundle = arguments.instance("classifier", classifier, Classifier).session.bundle
    source: Location
    if stack:
        source = stacked(arguments.several("raster", raster, location))
    else:
        source = location("raster", raster)
    classes = config.classes(bundle.manifest)
    model = classifier.preprocessor.preprocessing
    classify = classify_here(classifier, config)
    if output is None:
        return make_map(source, classes, model, config, classify, None, provenance_of(bundle))
    inputs = inputs_of([source], bundle, config)
    with new_map(file_name("output", output), classes, overwrite, inputs) as staging:
        return make_map(source, classes, model, config, classify, staging, provenance_of(bundle))


@takes(MapOptions, ReadOptions, RunOptions, DecisionOptions)
def map_archive(
    bundle: str | os.PathLike[str],
    rasters: Iterable[str | os.PathLike[str]],
    folder: str | os.PathLike[str],
    *,
    format: str = "tif",
    scheduler: str | None = None,
    overwrite: bool = False,
    stack: bool = False,
    **options: "Unpack[MapArchiveKeywords]",
) -> list[Mapped]:
    """Map many rasters into a folder, as `rsedge map` does. It needs the `geo` extra.

    A raster that is mapped already is left alone, and one that fails stops no other. One that lies
    outside the `area` gets no map and no outcome.

    Args:
        bundle: The folder that export wrote.
        rasters: Files, products, addresses, and folders or archives of files and products.
        folder: Where the maps go, under the rasters' names.
        format: "tif", "gpkg", "geojson", "csv" or "png".
        scheduler: The address of a Dask scheduler to run on. That needs the `cluster` extra.
        overwrite: Replace the maps that were made otherwise.
        stack: The files are the bands of one scene, in that order; or each folder is one scene.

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
    config = MapConfig.load(
        MapOptions.among(options), ReadOptions.among(options), on_cluster=bool(scheduler)
    )
    from .batch.mapper import Mapper

    sources = scenes_of(rasters, stack)
    mapper = Mapper(
        bundle=Bundle.open(bundle),
        config=config,
        running=RunOptions.among(options),
        decisions=DecisionOptions.among(options),
        scheduler=scheduler,
        overwrite=overwrite,
    )
    target = arguments.path("folder", folder)
    require_folder_name(target, "several maps need a folder")
    return list(mapper.to_folder(sources, target, arguments.text("format", format), stack))


def scenes_of(rasters: object, stack: bool) -> Sequence[Location]:
    """With `stack`, files become one scene. Folders stay as they are."""
    sources = arguments.several("rasters", rasters, location)
    if not stack:
        kept = set(as_products([x for x in sources if isinstance(x, Path)]))
        return [x for x in sources if x in kept or not isinstance(x, Path)]
    folders = [x for x in sources if isinstance(x, Path) and is_container(x)]
    if len(folders) == len(sources):
        return sources
    if folders:
        raise RsedgeError(
            "With `stack`, give the files of one scene or folders of scenes, not both."
        )
    return [stacked(sources)]
