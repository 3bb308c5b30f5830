"""What imagery is: each band's name and units, and its size on the ground."""

from dataclasses import dataclass
from functools import partial

from .. import arguments

REFLECTANCE = "reflectance"
SURFACE_REFLECTANCE = "surface reflectance"
TOA_REFLECTANCE = "top-of-atmosphere reflectance"
DECIBELS = "dB"
SAME_WAVELENGTH = 0.04  # as a share. Sentinel-2's red edges are 5% apart.


@dataclass(frozen=True, kw_only=True)
class Band:
    """What is known of one band, of a file or of a model's training data.

    Attributes:
        name: As its source spells it, such as "B04", "VV" or "red".
        alias: What the training files called it, if `band_names` gave it another name.
        common_name: The part of the spectrum, as STAC names it: "red", "nir", "swir16" and so on.
        wavelength: Of its centre, in nanometres.
        unit: Of its physical values, such as "surface reflectance" or "dB".
        scale: A value times `scale`, plus `offset`, is the physical one. None if nothing says.
        offset: See `scale`.

    Raises:
        ValueError: The wavelength is not positive, or the scale is 0.
    """

    name: str | None = None
    alias: str | None = None
    common_name: str | None = None
    wavelength: float | None = None
    unit: str | None = None
    scale: float | None = None
    offset: float = 0.0

    def __post_init__(self) -> None:
        with arguments.as_value_error():
            arguments.optional(arguments.positive, "wavelength", self.wavelength)
            arguments.optional(arguments.number, "scale", self.scale)
            arguments.number("offset", self.offset)
        if self.scale == 0:
            raise ValueError("a band's scale can't be 0")

    def distance_from(self, other: "Band") -> float:
        # As a share of its wavelength; 0 if either has none.
        if self.wavelength is None or other.wavelength is None:
            return 0.0
        return abs(self.wavelength - other.wavelength) / self.wavelength

    def differs_from(self, other: "Band") -> bool:
        # Whether both have a name, a wavelength or a scale, and not the same.
        ours, theirs = ({x.name, x.alias, x.common_name} - {None} for x in (self, other))
        if ours and theirs and not ours & theirs:
            return True
        if self.distance_from(other) > SAME_WAVELENGTH:
            return True
        if self.scale is None or other.scale is None:
            return False
        return (self.scale, self.offset) != (other.scale, other.offset)

    def __str__(self) -> str:
        details = []
        if self.common_name and self.common_name != (self.name or "").lower():
            details.append(self.common_name)
        if self.wavelength:
            details.append(f"{self.wavelength:.0f} nm")
        name = self.name or "unnamed"
        return f"{name} ({', '.join(details)})" if details else name


@dataclass(frozen=True, kw_only=True)
class ImagerySpec:
    """The imagery that a model was trained on. Every input is matched to it.

    Attributes:
        bands: Each band that the model takes, in its order, with the scale of the values that it
            takes. None for red, green and blue pictures.
        nodata: The value that its training files declared as no data.
        pixel_meters: The size on the ground of a pixel of its coarsest training image.
        tile_meters: The side on the ground of a typical scene.
        tile_meters_range: That of the smallest and the largest scene, if they differ.
        tile_aspect: A scene's width over its height on the ground, unless it is square there.
        least_peak: The highest value in the darkest training scene.
        blank_is_data: Pure black or white was declared part of the scene, and so is no collar.
        scene_pixels: The side, in pixels, of the training scene that had the most. A tile with
            more is reduced to that before it is enlarged for the network.

    Raises:
        ValueError: A size is not positive.
    """

    bands: tuple[Band, ...] | None = None
    nodata: float | None = None
    pixel_meters: float | None = None
    tile_meters: float | None = None
    tile_meters_range: tuple[float, ...] | None = None
    tile_aspect: float | None = None
    least_peak: float | None = None
    blank_is_data: bool | None = None
    scene_pixels: int | None = None

    def __post_init__(self) -> None:
        sizes = partial(arguments.several, check=arguments.positive)
        with arguments.as_value_error():
            arguments.optional(arguments.positive, "pixel_meters", self.pixel_meters)
            arguments.optional(arguments.positive, "tile_meters", self.tile_meters)
            arguments.optional(arguments.positive, "tile_aspect", self.tile_aspect)
            arguments.optional(arguments.integer, "scene_pixels", self.scene_pixels)
            ends = arguments.optional(sizes, "tile_meters_range", self.tile_meters_range)
        if ends is not None and (len(ends) != 2 or ends[0] > ends[1] or self.tile_meters is None):
            raise ValueError("tile_meters_range needs a low and a high end, and tile_meters")

    @property
    def changes_answers(self) -> bool:
        """Whether a runtime that ignored it would read some inputs otherwise."""
        says_of_bands = any(band != Band() for band in self.bands or ())
        return says_of_bands or self.tile_meters is not None or self.nodata is not None
