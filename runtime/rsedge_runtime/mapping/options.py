"""The options of a map."""

import os
from collections.abc import Sequence
from dataclasses import dataclass

from ..errors import RsedgeError
from ..option_groups import (
    PATH,
    POSITIVE,
    SHARE,
    SWITCH,
    TEXT,
    OptionGroup,
    integer,
    list_of,
    option,
)


@dataclass(frozen=True, kw_only=True)
class MapOptions(OptionGroup):
    """How tiles are laid over a raster, and which of them count."""

    title = "Tiles"

    tile: int | None = option(
        None,
        integer(),
        "The tile in pixels. By default, a tile covers as much ground as the model's scenes did. "
        "If that is not known, it has the size of its chips, or else of its input.",
        metavar="PX",
    )
    tile_meters: float | None = option(
        None, POSITIVE, "The tile on the ground, in place of `tile`.", metavar="M"
    )
    stride: int | None = option(
        None,
        integer(),
        "The step between tiles, and the size of a cell. By default, the tile.",
        metavar="PX",
    )
    min_valid: float = option(
        0.0,
        SHARE,
        "A tile with less than this share of data is skipped. An empty one always is.",
        metavar="SHARE",
    )
    area: str | os.PathLike[str] | None = option(
        None,
        PATH,
        "A vector file of polygons, in any coordinate system, outside which nothing is mapped.",
        metavar="FILE",
    )
    layer: str | Sequence[str] | None = option(
        None,
        list_of(TEXT),
        "The layer of `area` to take, or several, if more than one has polygons.",
        metavar="NAME",
    )
    unknown: bool = option(
        False, SWITCH, "Tiles that are unlike the training data get a class of their own, the last."
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.layer and self.area is None:
            raise RsedgeError("`layer` names a layer of the `area` file. Add that file.")
        if self.tile is not None and self.tile_meters is not None:
            raise RsedgeError("`tile` and `tile_meters` both set the tile's size. Give one.")
