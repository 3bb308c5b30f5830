"""`Classifier`: images in, labels out."""

import os
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Literal, overload

import numpy as np
from numpy.typing import NDArray
from PIL import Image

from .backends import open_backend
from .bundle import Bundle, Logits
from .datasets import Scenes, class_indices, read_dataset
from .errors import ImageError, RsedgeError
from .evaluation import Evaluation, score
from .images import ImageSource, path_of, snapshot
from .loading import raise_unreadable
from .parallel import batched, ordered_map, usable_cores
from .preprocessing import Pixels
from .progress import track


@dataclass(frozen=True, eq=False)
class Prediction:
    label: str
    confidence: float
    probabilities: NDArray[np.float32] = field(repr=False)  # in the order of `Classifier.classes`
    path: str | None = None  # None for an image that was given in memory


class Classifier:
    """A bundle, loaded and checked on this machine. One may be called from several threads.

    `precision` defaults to the fastest in the bundle that gives the right answers here, and
    `threads` to every core that the process may use.
    """

    def __init__(
        self,
        bundle: str | os.PathLike[str],
        *,
        backend: str = "auto",
        precision: str | None = None,
        threads: int | None = None,
    ) -> None:
        if threads is not None and threads < 1:
            raise RsedgeError(f"threads is {threads}. Give 1 or more, or None for all cores.")
        opened = Bundle.open(bundle)
        self._manifest = opened.manifest
        self._backend = open_backend(opened, backend, precision, threads or usable_cores())

    @property
    def classes(self) -> tuple[str, ...]:
        return self._manifest.classes

    @property
    def backend(self) -> str:
        return self._backend.name

    @property
    def precision(self) -> str:
        return self._backend.graph.precision

    def predict(self, image: ImageSource) -> Prediction:
        """Classify a path, an image file's bytes, a PIL image or an HxWxC uint8 RGB array."""
        pixels = self._manifest.preprocessing.prepare(image)
        return self._prediction(self._backend.run(pixels[None])[0], image)

    @overload
    def predict_many(
        self,
        images: Iterable[ImageSource],
        *,
        batch_size: int | None = None,
        return_errors: Literal[False] = False,
    ) -> Iterator[Prediction]: ...

    @overload
    def predict_many(
        self, images: Iterable[ImageSource], *, batch_size: int | None = None, return_errors: bool
    ) -> Iterator[Prediction | ImageError]: ...

    def predict_many(
        self,
        images: Iterable[ImageSource],
        *,
        batch_size: int | None = None,
        return_errors: bool = False,
    ) -> Iterator[Prediction | ImageError]:
        """Classify images lazily and in order, on all cores and in bounded memory.

        An unreadable image raises ImageError when its turn comes. With `return_errors` the error
        is yielded in its place, and the rest go on.
        """
        one_array = isinstance(images, np.ndarray) and images.ndim < 4 and images.dtype == np.uint8
        if one_array or isinstance(images, (str, bytes, os.PathLike, Image.Image)):
            raise RsedgeError("predict_many takes several images. For one, call predict.")
        if batch_size is not None and batch_size < 1:
            raise RsedgeError(f"batch_size is {batch_size}. Give 1 or more.")
        batches = batched(map(snapshot, images), batch_size or self._backend.batch_size)
        return self._stream(batches, return_errors)

    def evaluate(self, data: str | os.PathLike[str]) -> Evaluation:
        """Accuracy on labelled `DATA`, or on its test part if it comes in parts."""
        return evaluate_scenes(self, read_dataset(data).for_evaluation)

    def close(self) -> None:
        self._backend.close()

    def __enter__(self) -> "Classifier":
        return self

    def __exit__(self, *_exception: object) -> None:
        self.close()

    def _stream(
        self, batches: Iterator[list[ImageSource | ImageError]], return_errors: bool
    ) -> Iterator[Prediction | ImageError]:
        for results in ordered_map(self._classify, batches, self._backend.threads):
            for result in results:
                if isinstance(result, ImageError) and not return_errors:
                    raise result
                yield result

    def _classify(self, batch: list[ImageSource | ImageError]) -> list[Prediction | ImageError]:
        prepared = [self._prepare(source) for source in batch]
        readable = [pixels for pixels in prepared if not isinstance(pixels, ImageError)]
        logits = iter(self._backend.run(np.stack(readable), concurrent=True) if readable else ())
        return [
            pixels if isinstance(pixels, ImageError) else self._prediction(next(logits), source)
            for source, pixels in zip(batch, prepared, strict=True)
        ]

    def _prepare(self, source: ImageSource | ImageError) -> Pixels | ImageError:
        if isinstance(source, ImageError):
            return source
        try:
            return self._manifest.preprocessing.prepare(source)
        except ImageError as error:
            return error

    def _prediction(self, logits: Logits, source: object) -> Prediction:
        best = int(logits.argmax())
        probabilities = np.exp(logits - logits[best])
        probabilities /= probabilities.sum()
        confidence = float(probabilities[best])
        return Prediction(self.classes[best], confidence, probabilities, path_of(source))


def evaluate_scenes(classifier: Classifier, scenes: Scenes) -> Evaluation:
    """Unreadable images are an error: leaving them out would change the figure unnoticed."""
    targets = class_indices(scenes, classifier.classes)

    def probabilities() -> Iterator[NDArray[np.float32]]:
        failures = []
        results = classifier.predict_many((scene.path for scene in scenes), return_errors=True)
        for result in track(results, "Evaluating", len(scenes)):
            if isinstance(result, ImageError):
                failures.append(result)
            else:
                yield result.probabilities
        raise_unreadable(failures)

    return score(
        probabilities(), targets, classifier.classes, classifier.backend, classifier.precision
    )
