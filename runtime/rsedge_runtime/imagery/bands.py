"""Imagery that is not an 8-bit colour picture: any bands, as integers or floats."""

from __future__ import annotations

from dataclasses import dataclass, field
from importlib import import_module
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from .. import arguments
from ..errors import join_names

if TYPE_CHECKING:
    from .sources import ImageSource

DTYPES = ("uint8", "uint16", "int16", "float32")


@dataclass(frozen=True)
class Bands:
    """The bands that a model takes of imagery that is not 8-bit colour.

    Attributes:
        numbers: The bands that it takes, counted from 1.
        total: How many bands its images have.
        dtype: Their type: "uint8", "uint16", "int16" or "float32".
        colours: Which were red, green and blue in its training images, if those said so. An image
            that tags them in other places is put into this order.

    Raises:
        ValueError: A number is not among the bands, or the type is another.
    """

    numbers: tuple[int, ...]
    total: int
    dtype: str
    colours: tuple[int, ...] | None = field(default=None, compare=False)

    def __post_init__(self) -> None:
        with arguments.as_value_error():
            numbers = arguments.several("numbers", self.numbers, arguments.integer)
            arguments.set_fields(
                self, numbers=numbers, total=arguments.integer("total", self.total)
            )
        if not self.numbers or not all(1 <= number <= self.total for number in self.numbers):
            raise ValueError(f"the bands {list(self.numbers)} are not among 1 to {self.total}")
        if self.colours is not None:
            arguments.set_fields(self, colours=tuple(self.colours))
            if not len(self.colours) == len(set(self.colours) & set(range(1, self.total + 1))) == 3:
                raise ValueError(f"the colours {list(self.colours)} are not three of the bands")
        if self.dtype not in DTYPES:
            raise ValueError(f"the pixels are {self.dtype}, not one of {join_names(DTYPES)}")
        arguments.set_fields(self, dtype=str(self.dtype))  # NumPy's types equal their names

    def __str__(self) -> str:
        if self.numbers == tuple(range(1, self.total + 1)):
            return f"{self.total}-band {self.dtype}"
        return f"bands {','.join(map(str, self.numbers))} of {self.total}-band {self.dtype}"

    def read(self, source: ImageSource) -> NDArray[np.float32]:
        """Read the chosen bands of one image.

        Args:
            source: An image with all its bands.

        Returns:
            Height x width x bands, with NaN where there is no data.

        Raises:
            ImageError: It can't be read, is of another kind, or holds no data.
        """
        # By name, as in `Preprocessing.prepare`.
        read_bands = import_module(".open", __package__).read_bands
        values: NDArray[np.float32] = read_bands(source, self)
        return values
