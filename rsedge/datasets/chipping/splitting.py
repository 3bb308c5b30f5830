"""Splits of chips in which no piece of ground lies on both sides, and no tested polygon."""

import hashlib
import math
from collections.abc import Sequence
from itertools import compress
from typing import Any

import numpy as np
import shapely
from numpy.typing import NDArray
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from rsedge.datasets.chipping.naming import is_chip, sources_of
from rsedge.datasets.footprints import footprints
from rsedge_runtime.datasets import Scenes
from rsedge_runtime.errors import join_names
from rsedge_runtime.progress import log

Indices = NDArray[np.intp]
Flags = NDArray[np.bool_]

_BLOCKS = 5  # along each side
_MOST_VALIDATED = 1 / 3
_PLENTY = 8  # chips of a class, for some to be spared


def spatial_split(
    scenes: Scenes, share: float, seed: int, has_each_class: bool
) -> tuple[Scenes, Scenes]:
    """About `share` of each class, and the rest. With `has_each_class`, each that can is in both.

    Where overlaps chain most chips together, the rest is blocks of ground, and the chips that
    reach into those are on neither side.
    """
    return _split(scenes, _footprints_of(scenes), share, seed, has_each_class)


def _footprints_of(scenes: Scenes) -> NDArray[Any]:
    return footprints([(scene.path if is_chip(scene) else None, None) for scene in scenes])


def _split(
    scenes: Scenes, shapes: NDArray[Any], share: float, seed: int, has_each_class: bool
) -> tuple[Scenes, Scenes]:
    classes = np.unique([scene.label or "" for scene in scenes], return_inverse=True)[1]
    names = (f"{seed}/{scene.path.name}".encode(errors="surrogateescape") for scene in scenes)
    ranks = np.argsort(np.argsort([hashlib.sha256(name).hexdigest() for name in names]))
    sources = list(map(sources_of, scenes))
    links = np.hstack([shapely.STRtree(shapes).query(shapes, "intersects"), _chain(sources)])
    units = _components(links, len(scenes))
    rest = _choose(units, classes, ranks, 1 - share, has_each_class)
    if _is_lacking(rest, classes, units, 1 - share):
        groups = _components(_chain([each[:1] for each in sources]), len(scenes))
        cut = _choose(_blocks(shapes, groups), classes, ranks, 1 - share, has_each_class)
        cut, lost = _separated(cut, links, sources, classes)
        if cut.sum() > rest.sum():
            if lost.any():
                log.info("Leaving out %d chips that overlap the other side of a split.", lost.sum())
            return _those(scenes, ~cut & ~lost), _those(scenes, cut)
    return _those(scenes, ~rest), _those(scenes, rest)


def validation_split(scenes: Scenes, share: float, seed: int, least: int) -> tuple[Scenes, Scenes]:
    """The training chips, and about `share` of them to validate on: `least` where that can be.

    Whole polygons are held out where they are enough. Otherwise a class that lies in one place
    gives one end of it, as a threshold for unknown scenes has to suit every large class.
    """
    shapes = _footprints_of(scenes)
    shape_of = dict(zip(scenes, shapes, strict=True))
    train, val = _split(scenes, shapes, 1 - share, seed, has_each_class=False)
    if len(val) >= least:
        return train, val
    for wanted in (share, _MOST_VALIDATED):
        train, val = _split(scenes, shapes, 1 - wanted, seed, has_each_class=True)
        lacking = {scene.label for scene in train} - {scene.label for scene in val}
        own = np.array([shape_of[scene] for scene in train], object)
        train, ends = _without_ends(train, own, lacking, wanted)
        if len(val) + len(ends) >= least:
            break
    if ends:
        log.info(
            "Validating on one end of the only training polygon of %s.",
            join_names(sorted({str(scene.label) for scene in ends})),
        )
    return train, val + ends


def _without_ends(
    scenes: Scenes, shapes: NDArray[Any], labels: set[str | None], share: float
) -> tuple[Scenes, Scenes]:
    """The others, and the chips at one end of each of these classes. Overlapping ones go."""
    tree = shapely.STRtree(shapes)
    corners = shapely.bounds(shapes)[:, :2]
    classes = np.array([scene.label for scene in scenes], object)
    is_left = np.ones(len(scenes), bool)
    is_end = np.zeros(len(scenes), bool)
    for label in sorted(labels, key=str):
        own = np.flatnonzero((classes == label) & is_left & ~shapely.is_missing(shapes))
        if len(own) < _PLENTY:
            continue
        along = corners[own, np.ptp(corners[own], axis=0).argmax()]
        end = own[np.argsort(along, kind="stable")[: math.ceil(share * len(own))]]
        left = is_left.copy()
        left[tree.query(shapes[end], "intersects")[1]] = False
        if set(classes[left]) == set(classes) and left[own].sum() >= len(end):
            is_left = left
            is_end[end] = True
    return _those(scenes, is_left), _those(scenes, is_end)


def _chain(sources: Sequence[Sequence[str]]) -> Indices:
    """Pairs that join each chip to the first of each of its polygons."""
    first: dict[str, int] = {}
    pairs = [(i, first.setdefault(key, i)) for i, keys in enumerate(sources) for key in keys]
    return np.array(pairs, np.intp).reshape(-1, 2).T


def _components(links: Indices, count: int) -> Indices:
    graph = coo_array((np.ones(links.shape[1], bool), tuple(links)), (count, count))
    return np.asarray(connected_components(graph, directed=False)[1])


def _choose(units: Indices, classes: Indices, ranks: Indices, share: float, each: bool) -> Flags:
    """Whole units, in the order of their ranks, where they bring the classes nearer to `share`."""
    counts = np.zeros((units.max() + 1, classes.max() + 1))
    np.add.at(counts, (units, classes), 1)
    # By the rank of one member each, or the large units would come first.
    order = np.argsort(ranks[np.unique(units, return_index=True)[1]])
    totals = counts.sum(axis=0)
    taken = np.zeros(counts.shape[1])
    chosen = set[int]()

    def distance(amounts: NDArray[Any]) -> float:
        return float(np.abs(amounts / totals - share).sum())

    for unit in order.tolist():
        if (taken + counts[unit] < totals).all() and distance(taken + counts[unit]) < distance(
            taken
        ):
            taken += counts[unit]
            chosen.add(unit)
    for unit in sorted(order.tolist(), key=lambda x: counts[x].sum()) if each else ():
        is_new = unit not in chosen and (counts[unit][taken == 0] > 0).any()
        if is_new and (2 * (taken + counts[unit]) <= totals + taken).all():
            taken += counts[unit]
            chosen.add(unit)
    return np.isin(units, list(chosen))


def _is_lacking(rest: Flags, classes: Indices, units: Indices, share: float) -> bool:
    """Whether chains of overlaps have left it far too small."""
    return bool(rest.mean() < share / 2 or np.bincount(units).max() > len(classes) / 2)


def _blocks(shapes: NDArray[Any], groups: Indices) -> Indices:
    """Cells of ground with equally many chips. A polygon's chips all go with its first."""
    centres = np.nan_to_num(shapely.bounds(shapes)[:, :2])
    xs, ys = centres[np.unique(groups, return_index=True)[1][groups]].T

    def part(values: NDArray[Any]) -> Indices:
        return np.searchsorted(np.quantile(values, np.arange(1, _BLOCKS) / _BLOCKS), values)

    return np.unique(part(xs) * _BLOCKS + part(ys), return_inverse=True)[1]


def _separated(
    rest: Flags, links: Indices, sources: Sequence[Sequence[str]], classes: Indices
) -> tuple[Flags, Flags]:
    """The rest, and the chips that go so that nothing links it to the others.

    Those are training chips, unless that would leave a class with none.
    """

    def touching(side: Flags) -> Flags:
        keys = {key for each in compress(sources, side) for key in each}
        found = np.array([not keys.isdisjoint(each) for each in sources])
        for ours, theirs in (links, links[::-1]):
            found[ours[side[theirs]]] = True
        return np.asarray(found & ~side)

    lost = touching(rest)
    saved = lost & ~np.isin(classes, classes[~rest & ~lost])
    given_up = rest & touching(saved)
    return rest & ~given_up, (lost & ~saved) | given_up


def _those(scenes: Scenes, flags: Flags) -> Scenes:
    return tuple(compress(scenes, flags))
