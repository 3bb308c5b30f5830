"""`review`: the scenes that are most worth labelling, in folders that a person mends."""

import os
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import chain, groupby
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from ... import arguments
from ...bundle import BUNDLE, Bundle
from ...classifier import Classifier, open_classifier
from ...errors import RsedgeError
from ...flight.options import CameraOptions
from ...imagery.finding import as_products, without_twins
from ...imagery.preprocessor import Input
from ...imagery.readers.base import read_bytes
from ...imagery.sources import ImageSource, is_one_image, path_of
from ...inference.prediction import Prediction
from ...option_groups import POSITIVE, SWITCH, OptionGroup, integer, option, takes
from ...options import DecisionOptions, ReadOptions, RunOptions
from ...progress import log
from ...storage.files import is_container
from ...storage.outputs.folders import FolderKind
from ...storage.tables import write_row
from ...video.files import is_video, list_images_and_videos
from ..adapting import NOT_FOR_ADAPTING, require_memory
from ..labels import MOST_LABELS, UNKNOWN_GROUP, folder_names
from .choosing import choose, group, worth
from .pictures import write_scene
from .pool import Candidate, Cutter, Pool, Source

if TYPE_CHECKING:
    from typing_extensions import Unpack

    from ..._keywords import ReviewKeywords

_TABLE = "review.csv"
_README = "README.txt"
REVIEW = FolderKind("review", (_TABLE, _README))

_COLUMNS = ("path", "time", "window", "longitude", "latitude", "label", "confidence", "unknown")
_MOST_STEM = 60
_INSTRUCTIONS = """\
These scenes are model-labelled: each lies in the folder of the class that the model gave it.
They are not ground truth until a person has checked every one.

1. Move each scene that is in the wrong folder to the right one. Delete any that you can't judge.
2. The folders unknown-1, unknown-2 and so on hold scenes that are unlike the training data,
   grouped by likeness. Move those to their classes too. For a new class, make or rename a folder.
   Scenes that stay in an unknown group are not used.
3. Run: rsedge adapt BUNDLE THIS_FOLDER -o update.patch

review.csv says where each scene came from, and what the model said of it.
"""


@dataclass(frozen=True, kw_only=True)
class ReviewOptions(OptionGroup):
    """How many scenes are chosen, and how they are cut from the sources."""

    title: ClassVar[str] = "Choosing scenes"

    count: int = option(50, integer(), "How many scenes to choose.", metavar="N")
    every: float | None = option(
        None,
        POSITIVE,
        "Take one frame of a video in each span of so many seconds. By default, every frame.",
        metavar="SECONDS",
    )
    tiles: bool = option(
        False, SWITCH, "Choose among the tiles of drones' photos and frames, and of rasters."
    )
    tile_meters: float | None = option(
        None,
        POSITIVE,
        "With `tiles`, their side on the ground. By default, that of the model's scenes.",
        metavar="M",
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.tile_meters is not None and not self.tiles:
            raise RsedgeError("`tile_meters` is the size of tiles. Add `tiles=True`.")
        if self.count > MOST_LABELS:
            raise arguments.wrong("count", self.count, f"A patch takes up to {MOST_LABELS} labels.")


@dataclass(frozen=True, kw_only=True)
class Review:
    """The scenes that were chosen. Their folders are model-labelled until a person mends them.

    Attributes:
        chosen: What the model said of each, by the file that was written. The most telling come
            first.
        scenes: How many were classified.
        unreadable: The message for each source that could not be read.
    """

    chosen: dict[Path, Prediction]
    scenes: int
    unreadable: tuple[str, ...]


@takes(ReviewOptions, RunOptions, ReadOptions, CameraOptions, without=NOT_FOR_ADAPTING)
def review(
    bundle: str | os.PathLike[str],
    images: ImageSource | Iterable[ImageSource],
    output: str | os.PathLike[str],
    *,
    stack: bool = False,
    overwrite: bool = False,
    **options: "Unpack[ReviewKeywords]",
) -> Review:
    """Choose the scenes that are most worth labelling, and write them into class folders.

    They are unsure or unknown ones, spread over the embeddings, with no near copies. Each goes to
    the folder of its predicted class, or to a group of like unknown scenes.

    Args:
        bundle: The folder that export, `package` or `patch` wrote.
        images: One or more images, videos, or folders or archives of those.
        output: The folder to write.
        stack: Each image is a list of files, or a folder of them, which are one scene's bands.
        overwrite: Replace the folder if it exists. Files that you have moved or added are kept.

    Returns:
        The files that were written, each with its prediction.

    Raises:
        BundleError: The bundle is missing or damaged, or can't be adapted.
        RsedgeError: No scene can be read, an argument is wrong, or the output exists.

    Example:
        >>> found = review("deployed", "scenes", "to-label", count=3)
        >>> len(found.chosen)
        3
    """
    given: list[Any] = [images] if is_one_image(images) else list(images)  # type: ignore[arg-type]
    sources = list(_sources(given, stack))
    return review_sources(
        Bundle.open(bundle),
        lambda _: sources,
        arguments.path("output", output),
        ReviewOptions.among(options),
        RunOptions.among(options),
        ReadOptions.among(options),
        CameraOptions.among(options),
        stack=stack,
        overwrite=overwrite,
    )


def review_sources(
    bundle: Bundle,
    sources_for: Callable[[Classifier], Sequence[Source]],
    target: Path,
    options: ReviewOptions,
    running: RunOptions,
    reading: ReadOptions,
    camera: CameraOptions,
    *,
    stack: bool,
    overwrite: bool,
) -> Review:
    scaler = require_memory(bundle).scaler
    assert bundle.manifest.features is not None
    blocks = len(bundle.manifest.features.blocks)
    REVIEW.check(target, overwrite)
    full_depth = replace(running, budget=1)
    with open_classifier(
        bundle, full_depth, DecisionOptions(), reading, stack=stack, camera=camera, embeddings=True
    ) as classifier:
        sources = sources_for(classifier)
        if options.every is not None and not any(source.is_video for source in sources):
            raise RsedgeError("`every` is for videos, and there is none among these. Leave it out.")
        paths = (Path(path) for source in sources if (path := path_of(source.image)))
        with REVIEW.create(
            target, overwrite, chain(paths, BUNDLE.own_files(bundle.path))
        ) as folder:
            cutter = Cutter(
                classifier=classifier,
                every=options.every,
                tiles=options.tiles,
                tile_meters=options.tile_meters,
            )
            pool = Pool.of(sources, cutter, scaler, blocks)
            chosen = _chosen(pool, options.count, blocks)
            files = _write(folder, chosen, sources, cutter)
    return Review(
        chosen={target / file: each.result for file, each in zip(files, chosen, strict=True)},
        scenes=pool.scenes,
        unreadable=tuple(map(str, pool.failures)),
    )


def _sources(images: Sequence[ImageSource], stack: bool) -> Iterator[Source]:
    """An open file is read now, as a chosen scene is needed twice."""
    for image in images:
        if not isinstance(image, (str, os.PathLike)):
            yield Source(read_bytes(image) if hasattr(image, "read") else image)
        elif stack:
            yield Source(image)
        else:
            for path in as_products([Path(image)]):
                files = list_images_and_videos(path) if is_container(path) else [path]
                yield from (Source(x, is_video(x)) for x in without_twins(files, keep_photos=True))


def _chosen(pool: Pool, count: int, blocks: int) -> list[Candidate]:
    if not pool.candidates:
        why = f" {pool.failures[0]}" if pool.failures else " Give some images."
        raise RsedgeError(f"No scene could be read, so there is nothing to choose from.{why}")
    rows = choose(
        np.stack([each.features for each in pool.candidates]),
        np.stack([each.thumbnail for each in pool.candidates]),
        np.array([worth(each.result) for each in pool.candidates]),
        count,
        blocks,
    )
    if len(rows) < count:
        log.info("There are only %d scenes that are not near copies of each other.", len(rows))
    return [pool.candidates[row] for row in rows]


def _write(
    folder: Path, chosen: Sequence[Candidate], sources: Sequence[Source], cutter: Cutter
) -> list[Path]:
    """Returns each one's file, inside the folder. Every class gets a folder to move scenes to."""
    classes = cutter.classifier.classes
    names = dict(zip(classes, folder_names(classes), strict=True))
    places = [names[each.result.label] for each in chosen]
    unknown = [index for index, each in enumerate(chosen) if each.result.unknown]
    groups = group(np.array([chosen[index].features for index in unknown]))
    for index, number in zip(unknown, groups, strict=True):
        places[index] = UNKNOWN_GROUP.format(number=number)
    for name in {*names.values(), *places}:
        (folder / name).mkdir()

    files = {}
    for index, image in _images(chosen, sources, cutter):
        stem = f"{index + 1:03}-{_stem(chosen[index].result)}"
        file = write_scene(image, cutter.classifier.preprocessor, folder / places[index], stem)
        files[index] = file.relative_to(folder)
    if len(files) < len(chosen):
        raise RsedgeError("A source changed while it was read. Run the review again.")

    (folder / _README).write_text(_INSTRUCTIONS, encoding="utf-8")
    with (folder / _TABLE).open("w", encoding="utf-8", errors="replace", newline="") as table:
        write_row(table, ("file", "source", *_COLUMNS[1:-3], "model_label", *_COLUMNS[-2:]))
        for index, each in enumerate(chosen):
            write_row(table, (files[index].name, *(getattr(each.result, x) for x in _COLUMNS)))
    return [files[index] for index in range(len(chosen))]


def _images(
    chosen: Sequence[Candidate], sources: Sequence[Source], cutter: Cutter
) -> Iterator[tuple[int, Input]]:
    """Each one's index and pixels. A source is read once more, as far as its last chosen part."""
    in_order = sorted(enumerate(chosen), key=lambda pair: pair[1].source)
    for source, members in groupby(in_order, lambda pair: pair[1].source):
        wanted = {each.part: index for index, each in members}
        for number, part in zip(
            range(max(wanted) + 1), cutter.parts(sources[source]), strict=False
        ):
            if number in wanted and part.image is not None:
                yield wanted[number], part.image


def _stem(result: Prediction) -> str:
    name = re.sub(r"[^\w-]+", "_", Path(result.path or "scene").stem)[:_MOST_STEM]
    time = "" if result.time is None else f"-{round(1000 * result.time)}ms"
    corner = "" if result.window is None else f"-x{result.window[0]}y{result.window[1]}"
    return name + time + corner
