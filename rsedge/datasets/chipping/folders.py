"""`chips`, and the folder that it writes."""

import os
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, partial
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING

from rsedge.datasets.chip_options import ChipOptions
from rsedge.datasets.chipping.naming import SUMMARY, by_name, origin_in
from rsedge_runtime import RsedgeError, arguments
from rsedge_runtime.errors import join_names
from rsedge_runtime.extras import require
from rsedge_runtime.imagery.finding import list_images, scene_folders
from rsedge_runtime.mapping import scenes_of
from rsedge_runtime.option_groups import takes
from rsedge_runtime.options import ValueOptions
from rsedge_runtime.progress import log
from rsedge_runtime.storage import records
from rsedge_runtime.storage.files import is_container
from rsedge_runtime.storage.locations import Location
from rsedge_runtime.storage.outputs.folders import FolderKind
from rsedge_runtime.storage.outputs.inventories import Inventory, entries_below, is_as_written

if TYPE_CHECKING:
    from typing_extensions import Unpack

    from rsedge._keywords import ChipsKeywords


_FORMAT_VERSION = 1


@dataclass(frozen=True)
class Chips:
    """What `chips` wrote. The folder has the same in chips.json.

    Attributes:
        classes: How many chips each has.
        left_out: How many chips were not written, by the reason.
        unused_labels: How many polygons or points gave no chip, by the reason.
    """

    classes: dict[str, int]
    left_out: dict[str, int]
    unused_labels: dict[str, int]


@takes(ChipOptions, ValueOptions)
def chips(
    rasters: str | os.PathLike[str] | Sequence[str | os.PathLike[str]],
    output: str | os.PathLike[str],
    *,
    labels: str | os.PathLike[str],
    field: str,
    overwrite: bool = False,
    **options: "Unpack[ChipsKeywords]",
) -> Chips:
    """Cut class folders of GeoTIFF chips, as `rsedge chips` does. It needs the `geo` extra.

    With `scaled`, the chips hold floats.

    Args:
        rasters: Georeferenced files, or folders of them.
        output: The folder to write.
        labels: Polygons or points in any coordinate system: a GeoPackage, Shapefile, GeoJSON,
            KML, File Geodatabase or a zip of such files.
        field: The one that holds each feature's class, in any letter case.
        overwrite: Replace the chips if they exist. Files that you added, moved or edited stay.

    Returns:
        How many chips each class has, and what was left out.

    Raises:
        ImageError: A raster can't be read, or has no georeferencing.
        RsedgeError: The labels can't be read or give no chip, or an argument is wrong.

    Example:
        >>> chips("ortho.tif", "chips", labels="labels.geojson", field="class", tile=32).classes
        {'desert': 1, 'forest': 1}
    """
    return cut_chips(
        rasters,
        arguments.path("output", output),
        labels=arguments.path("labels", labels),
        field=arguments.text("field", field),
        options=ChipOptions.among(options),
        values=ValueOptions.among(options),
        overwrite=overwrite,
    )


def cut_chips(
    rasters: str | os.PathLike[str] | Sequence[str | os.PathLike[str]],
    output: Path,
    *,
    labels: Path,
    field: str,
    options: ChipOptions,
    values: ValueOptions,
    overwrite: bool,
) -> Chips:
    require("Cutting chips", "geo", also=("pyogrio", "pyproj", "shapely"))
    from rsedge.datasets.chipping.cutting import Cutter
    from rsedge.datasets.chipping.earlier import recognise
    from rsedge.datasets.chipping.labels import Labels, read_labels
    from rsedge.datasets.chipping.projecting import Projector
    from rsedge_runtime.mapping.batch.origins import raster_files

    unused = Counter[str]()
    layers = read_labels(labels, field, tuple(options.layer or ()), unused)
    found = Labels.joined([own for _, own in layers])
    class_of = {key: name for key, name in zip(found.keys, found.classes, strict=True) if name}
    classes = sorted(set(found.classes) - {""})
    if options.background:
        _refuse_misspelling(options.background, classes)
        classes.append(options.background)
    sources = by_name(_rasters(rasters, options.stack))
    earlier = cache(partial(recognise, rasters=sources, classes=class_of, values=values))
    kind = FolderKind(
        "folder of chips", (SUMMARY,), lambda x: earlier(x.resolve()), edits_stay=True
    )
    with kind.create(output, overwrite, chain([labels], raster_files(sources.values()))) as folder:
        cutter = Cutter(options, values, folder, _users_chips(output, kind.inventory(output)))
        cutter.cut(sources, Projector(layers))
        if not cutter.reached:
            raise RsedgeError(
                f"No label of {labels} lies on {join_names(sources.values(), 3)}. Check the "
                f"coordinate system of each: the labels say {str(layers[0][0].crs)[:40]}."
            )
        unused["off the raster"] = len(class_of.keys() - cutter.reached)
        unused["no chip fits"] = len(cutter.reached - cutter.used)
        result = Chips(
            classes={name: cutter.written[name] for name in classes},
            left_out=dict(+cutter.left_out),
            unused_labels=dict(+unused),
        )
        if not cutter.used:
            raise RsedgeError(
                f"The labels give no chip ({reasons(result.left_out)}). Try a smaller `tile`, or a "
                "lower `min_cover`."
            )
        (folder / SUMMARY).write_text(records.dumps(result, _FORMAT_VERSION), encoding="utf-8")
    return result


def reasons(counts: dict[str, int]) -> str:
    return ", ".join(f"{reason}: {count}" for reason, count in counts.items())


def _refuse_misspelling(background: str, classes: Sequence[str]) -> None:
    for name in classes:
        if name != background and name.casefold() == background.casefold():
            raise RsedgeError(
                f"`background` is {background!r}, and a class {name!r}. Spell them alike."
            )


def _rasters(rasters: object, stack: bool) -> list[Location]:
    found: list[Location] = []
    for source in scenes_of(rasters, stack):
        if isinstance(source, Path) and is_container(source):
            found += scene_folders(list_images(source)) if stack else list_images(source)
        else:
            found.append(source)
    if not found:
        raise RsedgeError("`rasters` is empty. Give one raster or folder at least.")
    if not stack:
        _refuse_bands([each for each in found if isinstance(each, Path)])
    return list(dict.fromkeys(found))


def _refuse_bands(files: Sequence[Path]) -> None:
    from rsedge_runtime.mapping.batch.planning import band_groups

    if groups := band_groups(files):
        raise RsedgeError(
            f"{join_names((file.name for file in groups[0]), 4)} in {groups[0][0].parent} look "
            "like the bands of one scene. If they are, add `stack=True`. If they are separate "
            "scenes, put each in a folder of its own."
        )


def _users_chips(folder: Path, inventory: Inventory) -> set[str]:
    """The file names of the chips that were moved or edited. A mere copy is not among them."""
    names = list(entries_below(folder)) if folder.is_dir() else []
    ours = {name for name in names if is_as_written(folder, name, inventory)}
    if theirs := [name for name in names if name not in ours]:
        log.info(
            "Keeping what you added, moved or edited in %s: %s.", folder, join_names(theirs, 4)
        )
    files = {Path(name).name for name in theirs} - {Path(name).name for name in ours}
    return set(filter(origin_in, files))
