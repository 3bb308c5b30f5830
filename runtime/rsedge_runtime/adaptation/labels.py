"""The labels that a person gives by moving files between the folders that `review` wrote."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..bundle import Bundle
from ..datasets import Data, Scene, check_class_count, class_names
from ..datasets.dataset import PARTS, canonical
from ..datasets.sampling import balanced_order
from ..errors import RsedgeError, join_names
from ..progress import log
from ..tasks.base import Array

UNKNOWN_GROUP = "unknown-{number}"
MOST_LABELS = 2048

_GROUP = re.compile(r"unknown-\d+")
_UNSAFE = re.compile(r'[\x00-\x1f\x7f/\\:*?"<>|%]|^[. ]|[. ]$')
_RESERVED = re.compile(r"(con|prn|aux|nul|com\d|lpt\d)(\..*)?|__macosx|review\.csv|readme\.txt")
_MOST_NAME_BYTES = 200
_LEAST_LABELS = 2


@dataclass(frozen=True)
class Labels:
    classes: tuple[str, ...]  # the bundle's, and then any new ones
    paths: tuple[Path, ...]
    indices: Array  # of each scene's class


def folder_names(classes: Sequence[str]) -> list[str]:
    """One for each class, which any system takes, and which `read_labels` takes for that class."""
    names: list[str] = []
    taken = set[str]()
    for number, label in enumerate(classes, 1):
        name = _UNSAFE.sub(lambda found: f"%{ord(found[0]):02X}", canonical(label))
        name = name.encode(errors="replace")[:_MOST_NAME_BYTES].decode(errors="ignore")
        folded = name.casefold()
        is_special = folded in PARTS or _GROUP.fullmatch(folded) or _RESERVED.fullmatch(folded)
        if not name or is_special or folded in taken:
            name = f"{number}%{name}"
        taken.add(folded)
        names.append(name)
    return names


def as_classes(scenes: Sequence[Scene], classes: Sequence[str]) -> list[Scene]:
    """With each folder's name as the class that it stands for, and without any unsorted group.

    "Dense_Residential" stands for "denseresidential", unless another class is spelt like it too.
    """
    known = dict(zip(folder_names(classes), classes, strict=True))
    known |= {canonical(name): name for name in classes}
    for label in class_names(scenes):
        alike = [name for name in classes if _letters(name) == _letters(label)]
        if label not in known and len(alike) == 1:
            log.info("Taking the label %r for the class %r.", label, alike[0])
            known[label] = alike[0]
    named = [Scene(scene.path, known.get(str(scene.label), scene.label)) for scene in scenes]
    kept = [x for x in named if x.label in classes or not _GROUP.fullmatch(str(x.label))]
    if unsorted := len(named) - len(kept):
        log.warning(
            "Leaving out %d scenes that are still in groups of unknown ones. Move each to its "
            "class, or give its folder the name of a new class.",
            unsorted,
        )
    return kept


def read_labels(bundle: Bundle, data: Data) -> Labels:
    """Any test set of the data is left for `evaluate`."""
    own = bundle.manifest.classes
    dataset = bundle.task.read(data, own)
    if dataset.test and (dataset.train or dataset.val):
        log.info("Leaving out the %d scenes of the test set.", len(dataset.test))
    scenes = as_classes(dataset.train + dataset.val or dataset.test, own)
    if len(scenes) > MOST_LABELS:
        log.info("Taking %d of the %d labels. With so many, train again.", MOST_LABELS, len(scenes))
        scenes = list(balanced_order(scenes)[:MOST_LABELS])
    _check_spelling(own, class_names(scenes))
    counts = Counter(scene.label for scene in scenes)
    if lone := [x for x in scenes if x.label not in own and counts[x.label] < _LEAST_LABELS]:
        log.warning(
            "Leaving out the new class %s, which has one scene. Give it about ten.",
            join_names(repr(scene.label) for scene in lone),
        )
        scenes = [scene for scene in scenes if scene not in lone]
    if len(scenes) < _LEAST_LABELS:
        raise RsedgeError(f"{data} has too few labelled scenes. Give about five for each class.")

    added = [name for name in class_names(scenes) if name not in own]
    _check_room_for(bundle, added)
    classes = (*own, *added)
    check_class_count(len(classes), data)
    index = {name: number for number, name in enumerate(classes)}
    return Labels(
        classes=classes,
        paths=tuple(scene.path for scene in scenes),
        indices=np.array([index[str(scene.label)] for scene in scenes]),
    )


def _check_spelling(own: Sequence[str], labels: Sequence[str]) -> None:
    spellings = {_letters(name): name for name in own}
    for name in (label for label in labels if label not in own):
        if (twin := spellings.setdefault(_letters(name), name)) != name:
            raise RsedgeError(
                f"The label {name!r} would be a new class beside {twin!r}. Spell the two alike, or "
                "give it a name of its own."
            )


def _check_room_for(bundle: Bundle, added: Sequence[str]) -> None:
    own = bundle.manifest.classes
    try:
        bundle.task.check_classes((*own, *added))
    except ValueError as error:
        raise RsedgeError(
            f"The class {join_names(map(repr, added))} can't be added, as {error}. "
            f"Label the scenes as {join_names(own)}."
        ) from error


def _letters(name: str) -> str:
    return re.sub(r"[\s_-]+", "", canonical(name).casefold())
