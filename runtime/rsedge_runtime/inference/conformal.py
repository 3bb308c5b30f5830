"""Keep or discard, with a bound on the wanted scenes that are lost.

It is split conformal prediction (Vovk et al., "Algorithmic Learning in a Random World", 2005).
A new wanted scene scores below the k-th lowest of n others with a chance of k / (n + 1) at most.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import compress
from typing import TYPE_CHECKING

import numpy as np

from .. import arguments
from ..bundle import Bundle
from ..bundle.validation import NEEDS_UNSEEN, more_scenes, read_truth
from ..errors import RsedgeError, join_names
from ..options import DEFAULT_MAX_MISS, DecisionOptions
from ..tasks.base import Array, Marks

if TYPE_CHECKING:
    from fractions import Fraction

_UNSEEN = "They must be labelled, and must not have trained the model."


@dataclass(frozen=True)
class Keeping:
    """What keeping some classes loses and saves.

    Attributes:
        classes: Those that are wanted.
        max_miss: The share of their images that may be discarded.
        wanted: How many images have one of them.
        missed: How many of those were discarded.
        miss_rate: The same as a share, or None with no wanted images.
        saved: The share of all images that were discarded, and need no downlink.
    """

    classes: tuple[str, ...]
    max_miss: float
    wanted: int
    missed: int
    miss_rate: float | None
    saved: float


@dataclass(frozen=True)
class ConformalFilter:
    """That at most `max_miss` of the scenes of the `wanted` classes are discarded."""

    classes: tuple[str, ...]
    wanted: Marks  # over the model's classes
    max_miss: float
    examples: Marks  # over the validation set: its wanted scenes

    @classmethod
    def of(cls, bundle: Bundle, options: DecisionOptions) -> "ConformalFilter | None":
        """The one that `keep` asks for, if the bundle's validation set is enough for it."""
        if options.keep is None:
            if options.max_miss is not None:
                raise RsedgeError("`max_miss` is for `keep`. Name the classes to keep with that.")
            return None
        share = options.max_miss or DEFAULT_MAX_MISS
        classes = bundle.manifest.classes
        wanted = _wanted(options.keep, classes)
        if bundle.manifest.validation and not bundle.manifest.validation.unseen:
            raise RsedgeError(
                "`keep` can promise no miss rate: that takes scenes which are known not to have "
                f"trained the model, and this bundle's may have. {NEEDS_UNSEEN}"
            )
        names = tuple(compress(classes, wanted))
        truth = read_truth(bundle)
        truth = np.zeros((0, len(classes)), bool) if truth is None else truth
        examples = np.asarray(truth[:, wanted].any(axis=1))
        count = int(examples.sum())
        needed = least_images(share)
        remedy = f"{_UNSEEN} {more_scenes(bundle.manifest)}"
        if count < needed:
            least = math.ceil(1000 / (count + 1)) / 1000
            laxer = f" Or raise `max_miss` to {least:g}." if count > 1 else ""
            raise RsedgeError(
                f"A promise to miss {100 * share:g}% at most takes {needed} validation images of "
                f"{join_names(names)}, and the bundle has {count}. {remedy}{laxer}"
            )
        if absent := list(compress(classes, wanted & ~truth.any(axis=0))):
            raise RsedgeError(
                f"No validation image is of {join_names(absent)}, "
                "so nothing can be promised of that. " + remedy
            )
        return cls(classes=names, wanted=wanted, max_miss=share, examples=examples)

    def threshold(self, scores: Array) -> float:
        """The least log odds that are kept, given those of the validation set."""
        return least_kept_odds(scores[self.examples], self.max_miss)

    def outcome(self, truth: Marks, kept: Sequence[bool]) -> Keeping:
        is_wanted = truth[:, self.wanted].any(axis=1)
        discarded = ~np.array(kept)
        wanted = int(is_wanted.sum())
        missed = int((is_wanted & discarded).sum())
        return Keeping(
            classes=self.classes,
            max_miss=self.max_miss,
            wanted=wanted,
            missed=missed,
            miss_rate=missed / wanted if wanted else None,
            saved=float(discarded.mean()),
        )


def least_kept_odds(log_odds: Array, max_miss: float) -> float:
    """From those of some wanted scenes. One that is more likely wanted than not is always kept.

    A sure model would otherwise spend the allowed misses on scenes that it got right, and save next
    to nothing by it.
    """
    return min(conformal_threshold(log_odds, max_miss), 0.0)


def conformal_threshold(scores: Array, share: float) -> float:
    """At most this share of new scores lies below it, on average. Of too few, it is -inf."""
    rank = math.floor(_exactly(share) * (len(scores) + 1))
    return float(np.sort(scores)[rank - 1]) if rank else -math.inf


def least_images(share: float) -> int:
    return math.ceil(1 / _exactly(share)) - 1


def _exactly(share: float) -> "Fraction":
    """As it was typed: 0.29 x 100 is not quite 29 in floats."""
    from fractions import Fraction  # which is slow to import

    return Fraction(str(share))


def _wanted(keep: object, classes: Sequence[str]) -> Marks:
    """A class's name may hold commas itself."""
    from ..datasets.dataset import canonical  # classifying needs nothing else of that package

    known = [canonical(name) for name in classes]
    names = []
    for item in arguments.several("keep", keep, arguments.text):
        parts = item.split(",")
        while parts:
            runs = (canonical(",".join(parts[:count])) for count in range(len(parts), 0, -1))
            if (name := next((run for run in runs if run in known), None)) is None:
                raise RsedgeError(
                    f"`keep` names {parts[0].strip()!r}, which the model doesn't know. "
                    f"Its classes are {join_names(classes, 50)}."
                )
            names.append(name)
            del parts[: name.count(",") + 1]
    if not names:
        raise RsedgeError("`keep` is empty. Name the classes to keep.")
    return np.isin(known, names)
