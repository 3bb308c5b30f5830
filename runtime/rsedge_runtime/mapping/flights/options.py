"""The options of a flight's map."""

import os
from dataclasses import dataclass

from ...errors import RsedgeError
from ...option_groups import NUMBER, PATH, POSITIVE, SWITCH, OptionGroup, option


@dataclass(frozen=True, kw_only=True)
class FlightOptions(OptionGroup):
    """How pictures are put on the ground, and how their tiles make a map."""

    title = "Mapping a flight"

    tile_meters: float | None = option(
        None, POSITIVE, "The tile on the ground. By default, the model's scenes.", metavar="M"
    )
    cell_meters: float | None = option(
        None,
        POSITIVE,
        "The side of the map's cells, down to a tenth of the tile. By default, the tile.",
        metavar="M",
    )
    dem: str | os.PathLike[str] | None = option(
        None, PATH, "A raster of the ground's elevation. By default, it is flat.", metavar="FILE"
    )
    takeoff_altitude: float | None = option(
        None,
        NUMBER,
        "The elevation in the `dem` of where the aircraft took off. By default, it is estimated.",
        metavar="M",
    )
    align: bool = option(
        True,
        SWITCH,
        "Correct the tags by matching the pictures, which needs the flight extra. Tags alone "
        "can be tens of metres off.",
    )
    every: float = option(
        0.5,
        POSITIVE,
        "How often a video's frame is looked at. It is taken if the view has moved.",
        metavar="SECONDS",
    )
    unknown: bool = option(
        False, SWITCH, "Tiles that are unlike the training data get a class of their own, the last."
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.takeoff_altitude is not None and self.dem is None:
            raise RsedgeError("`takeoff_altitude` is an elevation in the `dem`. Add that file.")
