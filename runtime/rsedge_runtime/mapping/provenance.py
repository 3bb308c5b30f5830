"""What a map was made with and from, in words that may be handed on."""

import hashlib
import os
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import unquote

from ..bundle import Bundle
from ..imagery.sources import Address

_MOST_NAMED = 4  # files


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
        model_checksum=hashlib.sha256(
            f"{bundle.identity}\n".encode(errors="surrogatepass")
        ).hexdigest(),
        source=source_name(files),
        date=date,
    )


def source_name(files: Sequence[Path | Address]) -> str | None:
    """Without folders and hosts: those may be private, and a token may be among them."""
    if len(files) > _MOST_NAMED:
        return f"{_last_part(files[0])} to {_last_part(files[-1])} ({len(files)} files)"
    return ", ".join(map(_last_part, files)) or None


def _last_part(file: Path | Address) -> str:
    # An address prints without its password and query. A store may encode its folders' slashes.
    whole = unquote(str(file)) if isinstance(file, Address) else os.path.abspath(file)  # noqa: PTH100
    return re.split(r"[/\\]", whole.rstrip("/\\"))[-1]
