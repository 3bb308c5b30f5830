"""Which chips are still as rsedge wrote them, in a folder that has no inventory of its files."""

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path

from rsedge.datasets.chipping.naming import SUMMARY, keys_in, origin_in
from rsedge.datasets.chipping.writing import chip_content, open_all_bands
from rsedge_runtime import ImageError
from rsedge_runtime.options import ValueOptions
from rsedge_runtime.storage.locations import Location
from rsedge_runtime.storage.outputs.inventories import (
    Inventory,
    as_of,
    as_they_are,
    entries_below,
    read_record,
)


def recognise(
    folder: Path, rasters: Mapping[str, Location], classes: Mapping[str, str], values: ValueOptions
) -> Inventory:
    """`rasters` go by their names in chips' files, and `classes` by the keys of their features.

    A chip is unedited if its raster gives the very same file again. Where the raster can't tell,
    being absent or changed, it is unedited if it is no newer than the folder's summary.
    """
    if not isinstance(counts := read_record(folder / SUMMARY).get("classes"), dict):
        return {}
    chips = [Path(name) for name in entries_below(folder) if origin_in(Path(name).name)]
    by_raster = defaultdict(list)
    for chip in _unmoved(chips, counts, classes):
        if origin := origin_in(chip.name):
            by_raster[origin.raster].append(chip.as_posix())
    inventory = as_they_are(folder, [SUMMARY])
    for raster, names in by_raster.items():
        same = _cut_again(folder, names, rasters[raster], values) if raster in rasters else []
        if 2 * len(same) < len(names):
            inventory |= as_of(folder, names, SUMMARY)
        inventory |= as_they_are(folder, same)
    return inventory


def _unmoved(
    chips: Sequence[Path], counts: Mapping[str, object], classes: Mapping[str, str]
) -> list[Path]:
    """A chip that lies in another class than its feature has was moved, or that was relabelled.

    It was relabelled only if nothing shows that a chip has come into that folder.
    """
    sizes = Counter(str(chip.parent) for chip in chips)
    places: defaultdict[str, Counter[str]] = defaultdict(Counter)
    for chip in chips:
        places[_main_key(chip)][str(chip.parent)] += 1
    have_strays = {classes[x] for x in places if x in classes and set(places[x]) != {classes[x]}}

    def is_unmoved(key: str, folder: str) -> bool:
        if not isinstance(count := counts.get(folder), int):
            return False
        if not key:
            return folder == places[key].most_common(1)[0][0]
        if key not in classes:  # its feature was redrawn or deleted
            return sizes[folder] <= count and len(places[key]) == 1
        is_intact = sizes[folder] == count and folder not in have_strays
        return classes[key] == folder or (is_intact and len(places[key]) == 1)

    return [chip for chip in chips if is_unmoved(_main_key(chip), str(chip.parent))]


def _main_key(chip: Path) -> str:
    """That of the background is empty."""
    return next(iter(keys_in(chip.name)), "")


def _cut_again(
    folder: Path, names: Sequence[str], raster: Location, values: ValueOptions
) -> list[str]:
    """Those that come out as they are."""
    same = []
    with open_all_bands(raster, values) as view:
        for name in names:
            origin = origin_in(Path(name).name)
            if origin is None:
                continue
            (_, bottom), (_, right) = origin.window
            if bottom <= view.reader.height and right <= view.reader.width:
                with suppress(ImageError, OSError):
                    # Chips had no tags before their folders had inventories.
                    content = chip_content(view, origin.window, 0, has_tags=False)
                    if content == (folder / name).read_bytes():
                        same.append(name)
    return same
