"""Seeded choices of scenes that treat every class alike."""

import hashlib
from collections import Counter, defaultdict
from collections.abc import Sequence
from itertools import chain, zip_longest

from .dataset import Scene, Scenes


def stratified_split(scenes: Sequence[Scene], share: float, seed: int) -> tuple[Scenes, Scenes]:
    """`share` of each class, and the rest. Each side gets at least one where a class has two."""
    chosen: set[Scene] = set()
    for members in _shuffled_classes(scenes, seed):
        chosen.update(members[: max(1, min(round(share * len(members)), len(members) - 1))])
    return tuple(s for s in scenes if s in chosen), tuple(s for s in scenes if s not in chosen)


def balanced_order(scenes: Sequence[Scene], seed: int = 0) -> Scenes:
    """All scenes, the classes taking turns, so that any first few are a balanced sample."""
    turns = zip_longest(*_shuffled_classes(scenes, seed))
    return tuple(scene for scene in chain.from_iterable(turns) if scene is not None)


def strata(scenes: Sequence[Scene]) -> list[str]:
    """Each one's class. Of several it is the rarest, which a split could most easily miss."""
    counts = Counter(name for scene in scenes for name in scene.labels or ())
    return [
        min(scene.labels, key=lambda x: (counts[x], x)) if scene.labels else scene.label or ""
        for scene in scenes
    ]


def _shuffled_classes(scenes: Sequence[Scene], seed: int) -> list[list[Scene]]:
    # A hash of the file's name, unlike a random generator, gives the same order in every release
    # of every library, wherever the data lies and in whichever of its forms.
    def rank(scene: Scene) -> bytes:
        key = f"{seed}/{scene.label}/{scene.path.name}"
        return hashlib.sha256(key.encode(errors="surrogateescape")).digest()

    classes = defaultdict(list)
    ranked = sorted(scenes, key=rank)
    for scene, name in zip(ranked, strata(ranked), strict=True):
        classes[name].append(scene)
    return [classes[label] for label in sorted(classes)]
