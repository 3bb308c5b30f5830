"""Many scenes at once, prepared on all cores, for training and calibration."""

from collections.abc import Iterator, Sequence

from ..device.cores import usable_cores
from ..errors import ImageError, RsedgeError, join_names
from ..imagery.preprocessing import Pixels, Preprocessing
from ..imagery.preprocessor import Input, Preprocessor
from ..parallel import ordered_map
from ..progress import track
from .dataset import Scene


def prepare_scenes(
    scenes: Sequence[Scene],
    preprocessing: Preprocessing | Preprocessor,
    description: str = "Reading",
) -> Iterator[Pixels]:
    """Yield each scene's pixels. If some can't be read, go on, and name them all in one error."""
    return prepare_sources([scene.path for scene in scenes], preprocessing, description)


def prepare_sources(
    sources: Sequence[Input],
    preprocessing: Preprocessing | Preprocessor,
    description: str = "Reading",
) -> Iterator[Pixels]:
    inputs = (
        preprocessing if isinstance(preprocessing, Preprocessor) else Preprocessor(preprocessing)
    )
    each = ordered_map(inputs.for_dataset().prepare_or_error, sources, usable_cores())
    failures = []
    for result in track(each, description, len(sources)):
        if isinstance(result, ImageError):
            failures.append(result)
        elif not failures:
            yield result
    raise_unreadable(failures)


def raise_unreadable(failures: Sequence[ImageError]) -> None:
    if len(failures) == 1:
        raise failures[0]
    if failures:
        lines = join_names(failures, 10, "\n  ")
        raise RsedgeError(f"{len(failures)} images can't be read:\n  {lines}")
