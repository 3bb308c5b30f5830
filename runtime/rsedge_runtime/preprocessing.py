"""The one way from an image to a network's input, for training, calibration and the runtime."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from PIL import Image

from .images import ImageSource, decode

Pixels = NDArray[np.uint8]


@dataclass(frozen=True)
class Preprocessing:
    """What a model expects of its input. It is stored with the model and travels with it.

    The whole image is resized, with no crop. `mean` and `std` are per band, on a scale of 0 to 1.
    The network applies them itself, so `prepare` stops at uint8.
    """

    height: int = 224
    width: int = 224
    mean: tuple[float, ...] = (0.485, 0.456, 0.406)
    std: tuple[float, ...] = (0.229, 0.224, 0.225)
    resize: str = "bilinear"  # Pillow's, which also averages when it reduces

    def __post_init__(self) -> None:
        if min(self.height, self.width) < 1:
            raise ValueError(f"the input size {self.height} x {self.width} is not positive")
        if len(self.mean) != 3 or len(self.std) != 3:
            raise ValueError("mean and std need one value for each of red, green and blue")
        if not all(map(math.isfinite, (*self.mean, *self.std))) or min(self.std) <= 0:
            raise ValueError("mean must be finite, and std finite and positive")
        if self.resize != "bilinear":
            raise ValueError(f"resize is {self.resize!r}, and only 'bilinear' exists")

    @property
    def shape(self) -> tuple[int, int, int]:
        """Height, width and bands of one prepared image."""
        return self.height, self.width, len(self.mean)

    @property
    def normalisation(self) -> tuple[NDArray[np.float32], NDArray[np.float32]]:
        """The gain and offset per band that turn a prepared pixel into the network's input."""
        mean, std = np.array(self.mean), np.array(self.std)
        return (1 / (255 * std)).astype(np.float32), (-mean / std).astype(np.float32)

    def prepare(self, source: ImageSource) -> Pixels:
        """Decode and resize one image. The result shares no memory with the source."""
        image = decode(source)
        if image.size != (self.width, self.height):
            image = image.resize((self.width, self.height), Image.Resampling.BILINEAR)
        return np.asarray(image)
