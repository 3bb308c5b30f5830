"""Which rasters an archive holds, and what each one's map is called."""

import os
import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

from ...errors import ImageError, RsedgeError, join_names
from ...imagery.finding import is_product, list_images, named_as_bands, refusals_of, scene_folders
from ...progress import log
from ...storage.files import is_container
from ...storage.locations import Address, Location, Stack, variable_of
from .origins import read_header

_DATE = re.compile(r"(?<!\d)(?:19|20)\d\d(?:(?:[-_]\d\d){2}|-\d\d|\d*)(?:T\d+)?")


@dataclass(frozen=True)
class Planned:
    raster: Location
    output: Path
    refusal: ImageError | None


def plan(
    sources: Sequence[Location], folder: Path, form: str, stack: bool, takes_grey: bool
) -> list[Planned]:
    """The maps get the rasters' names and folders, below what the `sources` have in common."""
    if folder.exists() and not folder.is_dir():
        raise RsedgeError(f"{folder} is a file. For several rasters, give a folder.")
    if not sources:
        raise RsedgeError("`rasters` is empty. Give one raster or folder at least.")
    folder = folder.resolve()
    homes = []
    refusals = dict[Location, ImageError]()
    rasters: list[Location] = []
    sources = [_name(x) if isinstance(x, Path) and not variable_of(x) else x for x in sources]
    for source in sources:
        try:
            listed = _rasters_in(source, folder, stack) if _holds_many(source) else [source]
        except RsedgeError as error:
            if len(sources) == 1:
                raise
            listed = [source]
            refusals[source] = ImageError(str(error))
        homes.append(_name(source).parent if source in listed else _name(source))
        rasters += listed
    if any(home.resolve().is_relative_to(folder) for home in homes):
        raise RsedgeError(f"{folder} holds the rasters themselves. Give the maps another folder.")
    if not rasters:
        raise RsedgeError(f"There are no rasters outside {folder}, which is for their maps.")
    files = [raster for raster in dict.fromkeys(rasters) if isinstance(raster, Path)]
    if not takes_grey:
        refusals.update(refusals_of(band_groups(files)).items())
    refusals |= _namesakes(rasters)
    doubles, partial = _mosaics(set(files) - set(sources), set(files) - set(refusals))
    refusals |= partial
    root = Path(os.path.commonpath(homes))
    names = {x: _name(x).relative_to(root) for x in rasters if x not in doubles}
    stems = Counter(str(name.with_suffix("")).casefold() for name in names.values())
    planned = []
    for raster, name in names.items():
        alone = stems[str(name.with_suffix("")).casefold()] == 1
        output = folder / f"{name.with_suffix('') if alone else name}.{form}"
        planned.append(Planned(raster, output, refusals.get(raster)))
    return planned


def _name(raster: Location) -> Path:
    if isinstance(raster, Stack):
        return _name(raster.files[0])
    if isinstance(raster, Address):  # as if the servers were folders
        return Path(os.path.normpath(Path("/", str(raster).partition("//")[2].replace(":", "_"))))
    if variable := variable_of(raster):
        file = _name(variable.file)
        return file.with_name(f"{file.stem}.{variable.name.replace('/', '.')}{file.suffix}")
    return Path(os.path.normpath(raster.absolute()))


def _holds_many(source: Location) -> bool:
    return isinstance(source, Path) and is_container(source)


def _rasters_in(source: Location, maps: Path, stack: bool) -> list[Location]:
    def is_outside(file: Path) -> bool:
        return not file.parent.resolve().is_relative_to(maps)

    found = list_images(_name(source), lambda x: not is_outside(x) or read_header(x) is not None)
    images = list(filter(is_outside, found))
    return [*(scene_folders(images) if stack else images)]


def band_groups(files: Sequence[Path]) -> list[list[Path]]:
    """Files of one band each, which share a folder, a date and their ground, or a name's stem."""
    greys = {x: header for x in files if (header := read_header(x)) and header.is_grey}
    greys = {file: header for file, header in greys.items() if not is_product(file)}
    alike = defaultdict(list)
    for file, header in greys.items():
        if header.footprint:
            alike[file.parent, header.footprint, tuple(_DATE.findall(file.stem))].append(file)
    return [group for group in (*named_as_bands(greys), *alike.values()) if len(group) > 1]


def _namesakes(rasters: Iterable[Location]) -> dict[Location, ImageError]:
    """A map is named without its address's query, which may be a secret."""
    first = dict[Path, Address]()
    refusals = dict[Location, ImageError]()
    for address in (x for x in rasters if isinstance(x, Address)):
        if first.setdefault(_name(address), address) != address:
            refusals[address] = ImageError(
                "another address has the same host and path, so their maps would have one name. "
                "Map this one to a file or a folder of its own.",
                str(address),
            )
    return refusals


def _mosaics(
    found: Iterable[Path], mapped: set[Path]
) -> tuple[set[Path], dict[Location, ImageError]]:
    """The VRTs whose sources are all mapped anyway, and refusals for those with only some."""
    doubles = set[Path]()
    refusals = dict[Location, ImageError]()
    real = {file.resolve() for file in mapped}
    for file in sorted(filter(_is_vrt, found)):
        sources = _sources_of_vrt(file, real)
        if not sources & real:
            continue
        if sources <= real:
            log.warning(
                "Passing over %s, as its sources are mapped. To map it, give it alone.", file
            )
            doubles.add(file)
        else:
            refusals[file] = ImageError(
                "some of its sources are mapped too, "
                f"but not {join_names(sorted(sources - real), 3)}"
                ", so ground would be left out or count twice. Give it alone, or give those too.",
                str(file),
            )
    return doubles, refusals


def _sources_of_vrt(vrt: Path, mapped: set[Path]) -> set[Path]:
    """Through any VRTs behind it that are not mapped themselves."""
    pending = [vrt]
    seen = {vrt.resolve()}
    sources = set[Path]()
    while pending:
        header = read_header(file := pending.pop())
        for source in header.files if header else ():
            is_side_file = source.name.startswith(f"{file.name}.") or source.suffix == ".prj"
            if is_side_file or (real := source.resolve()) in seen:
                continue
            seen.add(real)
            if _is_vrt(source) and real not in mapped:
                pending.append(source)
            else:
                sources.add(real)
    return sources


def _is_vrt(file: Path) -> bool:
    return file.suffix.lower() == ".vrt"
