"""From images to a batch for one backend."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ..backends.base import Backend
from ..backends.batch import Batch, Rows
from ..errors import ImageError
from ..imagery.failures import lightened
from ..imagery.preprocessing import Pixels
from ..imagery.preprocessor import Input, Preprocessor

Later = Callable[[], Pixels]


@dataclass(frozen=True)
class Prepared:
    pixels: Pixels
    later: Later | None = None  # gives those of a cascade's second network


def prepare(
    source: Input | ImageError, inputs: Preprocessor, backend: Backend
) -> Prepared | ImageError:
    if isinstance(source, ImageError):
        return source
    first = backend.bundle.manifest.first_preprocessing
    if inputs.is_frame(source) and source.shape[:2] == backend.frame_size:
        step = 1 if inputs.bgr == (first or inputs.preprocessing).bgr else -1
        pixels = backend.resize_frame(source[:, :, :3])[:, :, ::step]
        return Prepared(pixels, partial(inputs.prepare, source) if first else None)
    try:
        if first is None:
            return Prepared(inputs.prepare(source))
        return Prepared(*inputs.prepare_first(source, first))
    except ImageError as error:
        return lightened(error)


def batch_of(images: Sequence[Prepared], each: Callable[..., Iterator[Any]] = map) -> Batch:
    """`each` is `map`, or a pool's if cores are free to prepare the images that go on."""
    pixels, later = np.stack([x.pixels for x in images]), [x.later for x in images if x.later]

    def second(rows: Rows) -> Pixels:
        return np.stack(list(each(lambda row: later[row](), rows.tolist())))

    return Batch(pixels, second if later else None)
