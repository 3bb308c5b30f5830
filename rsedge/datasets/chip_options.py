"""The options of `chips`."""

from collections.abc import Sequence
from dataclasses import dataclass

from rsedge.datasets.chipping.naming import folder_name
from rsedge_runtime import RsedgeError, arguments
from rsedge_runtime.option_groups import POSITIVE, SWITCH, Kind, OptionGroup, integer, option


def _layers(name: str, value: object) -> tuple[str, ...]:
    return arguments.several(name, value, arguments.text)


def _cover(name: str, value: object) -> float:
    return arguments.number(name, value, lambda x: 0 < x <= 1, "a share above 0, up to 1")


def _class_name(name: str, value: object) -> str:
    return folder_name(arguments.text(name, value))


@dataclass(frozen=True, kw_only=True)
class ChipOptions(OptionGroup):
    title = "Cutting chips"

    tile: int | None = option(
        None,
        integer(),
        "A chip's side in pixels. By default, one that suits the labels.",
        metavar="PX",
    )
    tile_meters: float | None = option(
        None, POSITIVE, "A chip's side on the ground, in place of `tile`.", metavar="M"
    )
    stride: int | None = option(
        None, integer(), "The step between a polygon's chips. By default, the tile.", metavar="PX"
    )
    min_cover: float = option(
        0.75,
        Kind(float, _cover, low=0, high=1, is_open_below=True),
        "The share of a chip that its class's polygons must cover.",
        metavar="SHARE",
    )
    background: str | None = option(
        None, Kind(str, _class_name), "A class for the tiles that touch no label.", metavar="NAME"
    )
    layer: str | Sequence[str] | None = option(
        None,
        Kind(str, _layers),
        "The layer or layers of the labels to use, where several have the field.",
        metavar="NAME",
    )
    stack: bool = option(
        False,
        SWITCH,
        "The files are the bands of one scene, in that order; or each folder is one scene.",
    )

    def __post_init__(self) -> None:
        if self.tile is not None and self.tile_meters is not None:
            raise RsedgeError("`tile` and `tile_meters` both set the tile's size. Give one.")
        super().__post_init__()
