"""Data leakage: keeping pictures that trained the network out of its score."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import chain
from pathlib import Path

import numpy as np

from rsedge.training.config import Settings
from rsedge.training.data.near_duplicates import Thumbnails, duplicate_groups, thumbnail
from rsedge.training.data.normalisation import raw_preprocessing
from rsedge_runtime import ImageError, Preprocessing, RsedgeError
from rsedge_runtime.datasets import Dataset, Scene, Scenes
from rsedge_runtime.datasets.dataset import classes_of
from rsedge_runtime.datasets.loading import prepare_scenes
from rsedge_runtime.device.cores import usable_cores
from rsedge_runtime.errors import join_names
from rsedge_runtime.imagery.preprocessor import Preprocessor
from rsedge_runtime.parallel import ordered_map
from rsedge_runtime.progress import log, track

_SIZE = 64  # at which JPEGs decode quickly, and their thumbnails still agree


@dataclass(frozen=True)
class Pictures:
    """Which scenes show the same picture. With no `numbers`, each is a picture of its own."""

    numbers: Mapping[Scene, int] = field(default_factory=dict)
    # The pictures that trained the teacher or the starting weights.
    seen: frozenset[int] = frozenset()

    @classmethod
    def of(cls, scenes: Scenes, settings: Settings, seen: Sequence[Path] = ()) -> "Pictures":
        """`seen` are the files that trained the teacher or the starting weights."""
        inputs = Preprocessor(raw_preprocessing(Preprocessing(_SIZE, _SIZE), scenes, settings))
        thumbnails = list(map(thumbnail, prepare_scenes(scenes, inputs, "Comparing")))
        places = {scene.path.resolve(): index for index, scene in enumerate(scenes if seen else ())}
        files = {path.resolve() for path in seen}
        others = _readable_thumbnails(sorted(files - places.keys()), inputs)
        numbers = duplicate_groups(np.stack(thumbnails + others)).tolist()
        seen_here = [numbers[places[path]] for path in files & places.keys()]
        return cls(
            numbers=dict(zip(scenes, numbers, strict=False)),
            seen=frozenset(seen_here + numbers[len(scenes) :]),
        )

    def groups(self, scenes: Iterable[Scene]) -> list[list[Scene]]:
        """The scenes by their pictures, each group in the order of its names."""
        found = defaultdict(list)
        for index, scene in enumerate(scenes):
            found[self.numbers.get(scene, -1 - index)].append(scene)
        return [sorted(group, key=lambda scene: scene.path.name) for group in found.values()]

    def conflicts(self) -> list[list[Scene]]:
        """The groups whose one picture has different labels."""
        groups = self.groups(self.numbers)
        return [group for group in groups if len({frozenset(classes_of(x)) for x in group}) > 1]

    def together(
        self, divide: Callable[[Scenes], tuple[Scenes, Scenes]], scenes: Scenes
    ) -> tuple[Scenes, Scenes]:
        """Divide one scene of each picture, and put its copies on the same side."""
        leaders = {scene: group[0] for group in self.groups(scenes) for scene in group}
        second = set(divide(tuple(scene for scene in scenes if leaders[scene] == scene))[1])
        return (
            tuple(scene for scene in scenes if leaders[scene] not in second),
            tuple(scene for scene in scenes if leaders[scene] in second),
        )


def without_conflicts(dataset: Dataset, pictures: Pictures) -> Dataset:
    """A picture with different labels can neither teach nor test."""
    conflicts = pictures.conflicts()
    if not conflicts:
        return dataset
    doubtful = set(chain(*conflicts))
    examples = join_names((_two_labels(group) for group in conflicts), 3, "; ")
    sizes = Counter(chain(*map(classes_of, dataset.scenes)))
    lost = Counter(chain(*map(classes_of, doubtful)))
    if emptied := sorted(name for name, count in lost.items() if 2 * count > sizes[name]):
        raise RsedgeError(
            f"Most images of {join_names(emptied)} are also under another label: {examples}. "
            "Remove "
            "the copies, or list each image once in a multi-label table if it has several classes."
        )
    log.warning(
        "Leaving out %d images, as the same picture has different labels: %s.",
        len(doubtful),
        examples,
    )
    parts = (dataset.train, dataset.val, dataset.test)
    return Dataset(*(tuple(x for x in part if x not in doubtful) for part in parts))


def without_leaks(dataset: Dataset, pictures: Pictures, inherits_weights: bool) -> Dataset:
    """The same training set, with only those validation and test scenes that are new to it.

    What a teacher alone has seen may still validate: its student doesn't learn those by heart.
    """
    number = pictures.numbers.__getitem__
    seen = dict.fromkeys(pictures.seen, "trained the teacher or the starting weights")
    spent = dict.fromkeys(map(number, dataset.train), "repeat a training image")
    spent |= dict.fromkeys((number(x[0]) for x in pictures.conflicts()), "have two labels")

    def new_among(scenes: Scenes, part: str, reasons: Mapping[int, str]) -> Scenes:
        left_out = defaultdict(list)
        for scene in scenes:
            if number(scene) in reasons:
                left_out[reasons[number(scene)]].append(_name(scene))
        for reason, names in left_out.items():
            log.warning(
                "Leaving out %d of the %d %s images, which %s: %s.",
                len(names),
                len(scenes),
                part,
                reason,
                join_names(names, 3),
            )
        return tuple(scene for scene in scenes if number(scene) not in reasons)

    test = new_among(dataset.test, "test", seen | spent)
    if not test:
        raise RsedgeError(
            "Every test image has trained this network, its teacher or its starting weights, so "
            "none is left to measure it. Give test images that are new to all three."
        )
    spent |= dict.fromkeys(map(number, test), "repeat a test image")
    val = new_among(dataset.val, "validation", seen | spent if inherits_weights else spent)
    return Dataset(dataset.train, val, test)


def _readable_thumbnails(paths: Sequence[Path], inputs: Preprocessor) -> list[Thumbnails]:
    """An image that this run's model can't take is none of its scenes."""
    each = track(ordered_map(inputs.prepare_or_error, paths, usable_cores()), "Reading", len(paths))
    return [thumbnail(pixels) for pixels in each if not isinstance(pixels, ImageError)]


def _two_labels(group: Sequence[Scene]) -> str:
    other = next(scene for scene in group if scene.label != group[0].label)
    return f"{_name(group[0])} and {_name(other)}"


def _name(scene: Scene) -> str:
    return "/".join(scene.path.parts[-3:])
