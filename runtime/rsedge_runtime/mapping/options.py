"""The choices that define a map."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from .. import arguments
from ..bundle.manifest import Manifest
from ..errors import RsedgeError
from ..imagery.preprocessing import nodata_value
from ..inference.postprocess import require_unknown
from ..options import ReadOptions

if TYPE_CHECKING:  # which needs the geo extra
    from .tiles.area import Area


@dataclass(frozen=True)
class MapOptions:
    tile: int | None = None
    tile_meters: float | None = None
    stride: int | None = None
    rendering: ReadOptions = field(default_factory=ReadOptions)
    min_valid: float = 0.0
    nodata: float | None = None
    scaled: bool | None = None
    area: "Area | None" = None
    unknown: bool = False

    def __post_init__(self) -> None:
        if self.tile is not None and self.tile_meters is not None:
            raise RsedgeError("`tile` and `tile_meters` both set the tile's size. Give one.")
        arguments.set_fields(
            self,
            tile=arguments.optional(arguments.integer, "tile", self.tile),
            tile_meters=arguments.optional(arguments.positive, "tile_meters", self.tile_meters),
            stride=arguments.optional(arguments.integer, "stride", self.stride),
            min_valid=arguments.share("min_valid", self.min_valid),
            nodata=nodata_value(self.nodata),
        )

    def classes(self, model: Manifest) -> tuple[str, ...]:
        """Those of the map."""
        if not self.unknown:
            return model.classes
        require_unknown(model, "unknown")
        name = "unknown"
        while name in model.classes:
            name += " scene"
        return (*model.classes, name)

    @property
    def identity(self) -> str:
        """For an archive's records, so its text must never change for the same choices."""
        bands, ends = self.rendering.bands, self.rendering.value_range
        later = {
            "nodata": self.nodata,
            "scaled": self.scaled,
            "area": self.area and self.area.digest,
            "unknown": self.unknown or None,
        }
        return (
            f"MapOptions(tile={self.tile}, tile_meters={self.tile_meters}, stride={self.stride}, "
            f"rendering=Rendering(bands={bands}, value_range={ends}), min_valid={self.min_valid})"
        ) + "".join(f" {name}={value}" for name, value in later.items() if value is not None)
