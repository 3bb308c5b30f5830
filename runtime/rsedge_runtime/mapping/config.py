"""All that defines a map, but for its raster and its model."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from ..bundle.manifest import Manifest
from ..extras import require
from ..inference.postprocess import require_unknown
from ..options import ReadOptions
from .options import MapOptions

if TYPE_CHECKING:  # which needs the geo extra
    from .tiles.area import Area


@dataclass(frozen=True)
class MapConfig:
    options: MapOptions
    reading: ReadOptions
    area: "Area | None" = None  # the polygons in the options' file

    @classmethod
    def load(
        cls, options: MapOptions, reading: ReadOptions, on_cluster: bool = False
    ) -> "MapConfig":
        """Read any area, once this Python is known to have what a map needs."""
        extras = ["geo", "cluster"] if on_cluster else ["geo"]
        require("Mapping", *extras, also=("pyproj", "shapely"))
        from .tiles.area import Area

        area = None
        if options.area is not None:
            area = Area.read(Path(options.area), options.layer or ())
        return cls(options=options, reading=reading, area=area)

    def classes(self, model: Manifest) -> tuple[str, ...]:
        """Those of the map."""
        return map_classes(model, self.options.unknown)

    @property
    def identity(self) -> str:
        """For an archive's records, so its text must never change for the same choices.

        A reading option that the first release lacked is named only if it is given.
        """
        options = self.options
        reading = self.reading
        first = (
            f"MapOptions(tile={options.tile}, tile_meters={options.tile_meters}, "
            f"stride={options.stride}, rendering=Rendering(bands={reading.bands}, "
            f"value_range={reading.value_range}), min_valid={options.min_valid})"
        )
        later = [
            f"{each.name}={getattr(reading, each.name)}"
            for each in ReadOptions.declared()
            if each.name not in ("bands", "value_range")
            and getattr(reading, each.name) != each.default
        ]
        if self.area is not None:
            later.append(f"area={self.area.digest}")
        if options.unknown:
            later.append("unknown=True")
        return " ".join([first, *later])


def map_classes(model: Manifest, unknown: bool) -> tuple[str, ...]:
    if not unknown:
        return model.classes
    require_unknown(model, "unknown")
    name = "unknown"
    while name in model.classes:
        name += " scene"
    return (*model.classes, name)
