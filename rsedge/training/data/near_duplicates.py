"""Near-duplicate pictures: the same again, but resized, recompressed, turned or mirrored.

Thumbnails are sorted by random-projection hashes (Charikar, STOC 2002), and only neighbours in that
order are compared. So the time grows with their number, however alike they are.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from rsedge_runtime.imagery.preprocessing import Pixels

Thumbnails = NDArray[np.float32]
Indices = NDArray[np.intp]

_SIDE = 16
_CHANNELS = 3
_LUMA = np.array([0.299, 0.587, 0.114], np.float32)  # which JPEG keeps far better than colour
# How far two thumbnails may differ, in steps between neighbouring pixels. No two other scenes of
# UC Merced, RSSCN7 or EuroSAT come within 0.5 in brightness. The limit at one place keeps apart two
# views of the same ground, of which one has a small object.
_MOST_IN_BRIGHTNESS = 0.15
_MOST_IN_COLOUR = 0.6
_MOST_AT_ONE_PLACE = 0.8
# With the eight orientations, a pair has 32 chances to be neighbours.
_HASHES = 4
_BITS = 64
_NEIGHBOURS = 2
_MOST_DIFFERENT_BITS = 0.2
_CHUNK = 2048
_LARGEST = 1e15  # whose square float32 still holds, unlike that of some fill values


def thumbnail(image: Pixels) -> Thumbnails:
    """Block means. Of more than three bands, each counts in one of three averages."""
    if image.dtype != np.uint8:
        image = image.clip(-_LARGEST, _LARGEST)
    sizes = _SIDE, _SIDE, min(image.shape[2], _CHANNELS)
    for axis, size in enumerate(sizes):
        edges = np.arange(size + 1) * image.shape[axis] // size
        counts = np.expand_dims(np.diff(edges), [other for other in range(3) if other != axis])
        image = np.add.reduceat(image, edges[:-1], axis, np.float32) / counts.astype(np.float32)
    return np.asarray(image)


def duplicate_groups(thumbnails: Thumbnails) -> Indices:
    """For each thumbnail, a number that it shares with its near duplicates."""
    numbers: dict[bytes, int] = {}
    exact = np.array([numbers.setdefault(each.tobytes(), len(numbers)) for each in thumbnails])
    distinct = thumbnails[np.unique(exact, return_index=True)[1]]
    greys = _grey(distinct)
    steps = np.concatenate([_usual_step(chunk) for chunk in _chunks(greys)])
    pairs = _chunks(_candidates(greys))
    links = np.concatenate([_duplicates_among(chunk, distinct, greys, steps) for chunk in pairs])
    graph = coo_array((np.ones(len(links), bool), tuple(links.T)), (len(distinct),) * 2)
    return np.asarray(connected_components(graph, directed=False)[1][exact], np.intp)


def _candidates(greys: Thumbnails) -> Indices:
    """Pairs of indices that are neighbours by one hash, and alike by all of them."""
    hashes = np.concatenate([_hashes(chunk) for chunk in _chunks(greys)])
    owners = np.repeat(np.arange(len(greys)), hashes.shape[1])
    hashes = hashes.reshape(len(owners), -1)
    set_bits = np.unpackbits(np.arange(256, dtype=np.uint8)[:, None], axis=1).sum(1, np.uint8)
    pairs = []
    for keys in hashes.view(">u8").T:
        order = np.argsort(keys, kind="stable")
        for step in range(1, _NEIGHBOURS + 1):
            ours = order[:-step]
            theirs = order[step:]
            different = set_bits[hashes[ours] ^ hashes[theirs]].sum(axis=1)
            is_alike = different <= _MOST_DIFFERENT_BITS * _HASHES * _BITS
            pairs.append(np.stack([owners[ours[is_alike]], owners[theirs[is_alike]]], axis=1))
    found = np.unique(np.sort(np.concatenate(pairs), axis=1), axis=0)
    return np.asarray(found[found[:, 0] != found[:, 1]])


def _hashes(greys: Thumbnails) -> NDArray[np.uint8]:
    """Thumbnails x orientations x bytes. They hash the gradients, which even water differs in."""
    shape = 2 * _SIDE * (_SIDE - 1), _HASHES * _BITS
    planes = np.random.default_rng(0).standard_normal(shape, np.float32)
    signs = (_gradients(turned) @ planes > 0 for turned in _orientations(greys))
    return np.stack([np.packbits(each, axis=1) for each in signs], axis=1)


def _duplicates_among(
    pairs: Indices, thumbnails: Thumbnails, greys: Thumbnails, steps: NDArray[np.float32]
) -> Indices:
    step = steps[pairs].min(axis=1)
    ours = greys[pairs[:, 0]]
    theirs = greys[pairs[:, 1]]
    differences = np.stack([_root_mean_square(ours - turned) for turned in _orientations(theirs)])
    is_near = differences.min(axis=0) <= _MOST_IN_BRIGHTNESS * step
    pairs = pairs[is_near]
    step = step[is_near]

    ours = thumbnails[pairs[:, 0]]
    theirs = thumbnails[pairs[:, 1]]
    is_same = np.zeros(len(pairs), bool)
    for turned in _orientations(theirs):
        difference = ours - turned
        local = np.abs(_grey(difference)).max(axis=(1, 2))
        is_same_colour = _root_mean_square(difference) <= _MOST_IN_COLOUR * step
        is_same |= is_same_colour & (local <= _MOST_AT_ONE_PLACE * step)
    return np.asarray(pairs[is_same])


def _usual_step(greys: Thumbnails) -> NDArray[np.float32]:
    """The root mean square, with the largest steps cut down: a black border is no detail."""
    steps = np.abs(_gradients(greys))
    return _root_mean_square(np.minimum(steps, 2 * np.quantile(steps, 0.8, axis=1, keepdims=True)))


def _grey(thumbnails: Thumbnails) -> Thumbnails:
    is_colour = thumbnails.shape[3] == len(_LUMA)
    return np.asarray(thumbnails @ _LUMA if is_colour else thumbnails.mean(axis=3))


def _gradients(greys: Thumbnails) -> NDArray[np.float32]:
    return np.hstack([np.diff(greys, axis=axis).reshape(len(greys), -1) for axis in (1, 2)])


def _root_mean_square(values: NDArray[np.float32]) -> NDArray[np.float32]:
    return np.asarray(np.sqrt(np.square(values).mean(axis=tuple(range(1, values.ndim)))))


def _chunks(array: NDArray[Any]) -> list[NDArray[Any]]:
    return np.array_split(array, len(array) // _CHUNK + 1)


def _orientations(thumbnails: Thumbnails) -> Iterator[Thumbnails]:
    for turns in range(4):
        turned = np.rot90(thumbnails, turns, (1, 2))
        yield turned
        yield turned[:, :, ::-1]
