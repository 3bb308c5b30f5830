"""The arguments of export that name scenes, checked before the slow steps."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path

from rsedge_export.description.reading import SceneReader
from rsedge_export.options import DataArgument, ExportOptions
from rsedge_runtime import RsedgeError, arguments
from rsedge_runtime.datasets import Data, Dataset, files_of, read_dataset
from rsedge_runtime.options import DataOptions
from rsedge_runtime.storage.files import is_container


@dataclass(frozen=True, kw_only=True)
class SceneSources:
    """They are listed later, since that depends on the model's task."""

    calibration: DataArgument | None
    test: DataArgument | None
    trained_on: DataArgument | None
    reader: SceneReader

    @classmethod
    def of(cls, options: ExportOptions) -> "SceneSources":
        found = located(options.scenes.keywords(), options.data)
        return cls(**found, reader=SceneReader.of(options.rendering, found.values()))

    @property
    def files(self) -> Iterator[Path]:
        for data in (self.calibration, self.test, self.trained_on):
            yield from files_of(data)


def located(
    sets: Mapping[str, DataArgument | None], options: DataOptions
) -> dict[str, DataArgument | None]:
    """By the argument's name. Each path gets those of the `options` that are meant for it."""
    found = dict(sets)
    paths: dict[str, Data] = {}
    for name, data in sets.items():
        if data is None or isinstance(data, Dataset):
            continue
        if name == "trained_on" and str(data) == "none":
            found[name] = Dataset()
            continue
        plain = Data.at(arguments.path(name, data), DataOptions(stack=options.stack))
        if not (plain.path.exists() or plain.is_table or is_container(plain.path)):
            read_dataset(plain)  # which says what is wrong with it
        paths[name] = plain

    has_table = any(plain.is_table for plain in paths.values())
    if (options.images is not None and not has_table) or (options.columns and not paths):
        raise RsedgeError(
            "`images` and `columns` are for a table. Give one as `calibration` or `test`."
        )
    for_tables = replace(options, stack=False)
    # Where no table takes them, `columns` name a level of the folders.
    for_folders = replace(options, images=None, columns=None if has_table else options.columns)
    for name, plain in paths.items():
        found[name] = Data.at(plain.path, for_tables if plain.is_table else for_folders)
    return found
