"""Scenes, their labels and their splits."""

import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

from ..errors import RsedgeError, join_names
from ..progress import log
from ..storage.tables import trimmed

MOST_CLASSES = 10_000

# The usual names of a split's parts.
PARTS = {
    **dict.fromkeys(("train", "training"), "train"),
    **dict.fromkeys(("val", "valid", "validation"), "val"),
    **dict.fromkeys(("test", "testing"), "test"),
}


@dataclass(frozen=True)
class Scene:
    """One image of a dataset.

    Attributes:
        path: Its file, or the folder of its bands. An archive is named as if it were a folder.
        label: Its class, or None if it is unlabelled.
        labels: From a multi-label table, all its classes. `label` then has them joined by ";".
    """

    path: Path
    label: str | None
    labels: tuple[str, ...] | None = None


Scenes = tuple[Scene, ...]


@dataclass(frozen=True)
class Dataset:
    """Scenes by split. Data that doesn't come split is all in `train`.

    Attributes:
        train: The training set.
        val: The validation set.
        test: The test set.
    """

    train: Scenes = ()
    val: Scenes = ()
    test: Scenes = ()

    @property
    def scenes(self) -> Scenes:
        """All of them."""
        return self.train + self.val + self.test

    @property
    def for_evaluation(self) -> Scenes:
        """The test set; without one, the validation set; without that, the rest."""
        return self.test or self.val or self.train


def by_part(scenes: Iterable[tuple[str, Scene]]) -> Dataset:
    parts: dict[str, list[Scene]] = {"train": [], "val": [], "test": []}
    for part, scene in scenes:
        parts[part].append(scene)
    return Dataset(**{part: tuple(members) for part, members in parts.items()})


def evaluation_set(dataset: Dataset) -> Scenes:
    """The test set; without one, the validation set; without a split, all of it."""
    part = "test set" if dataset.test else "validation set, as it has no test set"
    reason = f"its {part}" if dataset.test or dataset.val else "all, as it has no test set"
    log.debug("Split: %d images of the data: %s.", len(dataset.for_evaluation), reason)
    return dataset.for_evaluation


def class_names(scenes: Iterable[Scene]) -> tuple[str, ...]:
    return tuple(sorted({name for scene in scenes for name in classes_of(scene)}))


def check_class_count(count: int, source: object) -> None:
    """`source` is what has the classes, as a message names it: a file, or an argument."""
    if count > MOST_CLASSES:
        raise RsedgeError(
            f"{source} has {count:,} classes, and the limit is {MOST_CLASSES:,}. Check that these "
            "are the names of classes and not of single images or places, or merge some."
        )


def classes_of(scene: Scene) -> tuple[str, ...]:
    if scene.labels is not None:
        return scene.labels
    return () if scene.label is None else (scene.label,)


def class_indices(scenes: Sequence[Scene], classes: Sequence[str]) -> list[int]:
    """Each scene's position in a model's classes, matched by name."""
    index = {canonical(name): position for position, name in enumerate(classes)}
    if unknown := [repr(name) for name in class_names(scenes) if name not in index]:
        raise RsedgeError(
            f"The model doesn't know the class {join_names(unknown)}. Its classes are "
            f"{join_names(classes, 50)}. Rename or remove those images' folder or label."
        )
    return [index[str(scene.label)] for scene in scenes]


def go_together(ours: Sequence[object], theirs: Sequence[object]) -> bool:
    """Whether two labellings sort the same images alike, under whatever names."""
    return len(set(ours)) == len(set(theirs)) == len(set(zip(ours, theirs, strict=True)))


def canonical(label: str) -> str:
    """macOS spells accents in file names differently from everything else."""
    return trimmed(unicodedata.normalize("NFC", label))
