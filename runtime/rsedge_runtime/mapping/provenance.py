"""What a map was made with and from, in words that may be handed on."""

import os
import re
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from urllib.parse import unquote

from ..bundle import Bundle
from ..imagery.fonts import one_line
from ..storage.locations import Address, variable_of

_MOST_NAMED = 4  # files
_FILE_NAME = re.compile(r"[^?&=;]+\.[A-Za-z]\w{1,6}")  # any other end of an address may be a token


@dataclass(frozen=True)
class Provenance:
    """What a map was made with and from. A fact that is not known is None.

    Attributes:
        model: The network's name.
        model_checksum: The bundle's SHA-256, as `rsedge inspect` shows it.
        source: The imagery's file name, without its folder or its server.
        product: Its kind, such as "Sentinel-2 L2A".
        date: When it was taken, in ISO 8601, if it says so itself.
    """

    model: str | None = None
    model_checksum: str | None = None
    source: str | None = None
    product: str | None = None
    date: str | None = None


def provenance_of(
    bundle: Bundle, files: Sequence[Path | Address] = (), date: str | None = None
) -> Provenance:
    return Provenance(
        model=bundle.manifest.model,
        model_checksum=bundle.checksum,
        source=source_name(files),
        date=date,
    )


def source_name(files: Sequence[Path | Address]) -> str | None:
    """Without folders and hosts: those may be private, and a token may be among them."""
    if len(files) > _MOST_NAMED:
        return f"{_name(files[0])} to {_name(files[-1])} ({len(files)} files)"
    return ", ".join(map(_name, files)) or None


def _name(file: Path | Address) -> str:
    if variable := variable_of(file):
        return f"{variable.file.name}:{variable.name}"
    if isinstance(file, Path):
        return Path(os.path.normpath(file.absolute())).name
    # It prints without its password and query. A store may encode the slashes of its folders.
    path = unquote(str(file).partition("://")[2].partition("/")[2])
    name = re.split(r"[/\\]", path)[-1]
    return name if _FILE_NAME.fullmatch(name) else "a web address"


def tags_of(provenance: Provenance) -> dict[str, str]:
    """The facts that are known, by the names that they have in every format."""
    return {key: one_line(value) for key, value in asdict(provenance).items() if value}


def describe(provenance: Provenance) -> list[str]:
    """The same for people, as a line for each."""
    tags = tags_of(provenance).items()
    return [f"{key.replace('_', ' ').capitalize()}: {value}" for key, value in tags]
