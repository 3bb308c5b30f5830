"""Where the result for a whole image lies."""

from typing import TYPE_CHECKING

import numpy as np
from PIL import Image

from ...errors import ImageError
from ...flight.options import CameraOptions
from ...imagery.failures import lightened
from ...imagery.geo.positions import Origin, Place
from ...imagery.matching.ground import other_ground, scene_limits
from ...imagery.preprocessing import Preprocessing
from ...imagery.sources import Tile, can_be_reread, is_pixels
from ...storage.locations import stacked
from ..prediction import Prediction, placed

if TYPE_CHECKING:
    from ...flight.geotag import Geotag, Size


class Locator:
    """What reads tags is imported only for an image that has some."""

    def __init__(self, model: Preprocessing, options: CameraOptions) -> None:
        self.model = model
        self.options = options
        self.has_options = options != CameraOptions()

    def kept(self, image: object, copy: object) -> object:
        """What `located` will need, of an image whose result comes after its source moves on."""
        if isinstance(image, Image.Image):
            return self._place(Origin(), image)
        return None if is_pixels(copy) or isinstance(copy, Tile) else copy

    def located(
        self, result: Prediction, origin: Origin, source: object
    ) -> Prediction | ImageError:
        """It is an error if it covers far more ground than the model's scenes."""
        place = source if isinstance(source, (Place, ImageError)) else self._place(origin, source)
        if isinstance(place, ImageError):
            return ImageError(place.reason, result.path)
        return result if place is None else placed(result, place)

    def _place(self, origin: Origin, source: object) -> Place | ImageError | None:
        if origin.position is not None:
            return Place(origin.position, "ground")
        if isinstance(source, np.ndarray) and not is_pixels(source):
            source = source.tobytes()
        if not ((origin.has_tags or self.has_options) and can_be_reread(source)):
            return None
        from ...flight.telemetry.exif import read_tags

        found = read_tags(source)
        try:
            return None if found is None else self.of_picture(*found)
        except ImageError as error:
            return lightened(error)

    def has_place(self, source: object) -> bool:
        from ...imagery.geo.peeking import peek_origin

        if isinstance(source, tuple):
            source = stacked(source)
        return isinstance(self._place(peek_origin(source), source), Place)

    def of_picture(self, size: "Size", geotag: "Geotag") -> Place | None:
        """Raises ImageError if it is known to cover far more ground than the model's scenes."""
        geotag = geotag.overridden(self.options)
        spec = self.model.imagery
        limits = scene_limits(self.model)
        if spec and limits and (side := geotag.ground_side(size) or 0) > limits[1]:
            remedy = (
                "Classify it tile by tile, with `tiles`; in Python, a photo goes to predict_tiles."
            )
            raise other_ground(spec, side, remedy)
        return geotag.place()
