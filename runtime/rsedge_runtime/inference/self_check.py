"""The self-check: a graph must give here, at every exit, what it gave at export."""

from collections.abc import Callable, Sequence

import numpy as np

from ..backends.base import Backend
from ..bundle import Bundle
from ..bundle.manifest import Graph
from ..errors import BackendError
from ..imagery.preprocessing import Pixels
from .early_exit import Output, Scores

# From the pixels for each network to the output of all stages, with the exits along the first axis.
EveryExit = Callable[[Sequence[Pixels]], Output]

_OOD_TOLERANCE = 2.0  # in standard deviations of known scenes
_FEATURE_TOLERANCE = 0.3  # of the length of each layer's features, over all the samples


def check_answers(bundle: Bundle, graph: Graph, backend: Backend, every_exit: EveryExit) -> None:
    """Raise BackendError unless the check samples give their recorded logits and scores."""
    inputs, expected = bundle.check_samples(graph)
    count = len(inputs[0])
    singly = [every_exit([each[row : row + 1] for each in inputs]) for row in range(count)]
    found = [np.concatenate([output.logits for output in singly], axis=1)]
    if backend.on_gpu:
        # A batch takes other kernels, and white and black tiles are where FP16 overflows.
        with_extremes = [
            np.concatenate([pixels, network.preprocessing.extremes])
            for pixels, network in zip(inputs, bundle.networks, strict=True)
        ]
        found.append(every_exit(with_extremes).logits[:, :count])
    error = np.abs(np.stack(found) - expected).max()
    if error > graph.tolerance:
        raise BackendError(
            f"{graph.name} gives other answers on this machine's {backend.name} backend "
            f"than at export: a logit is off by {error:.3g}, and {graph.tolerance:.3g} "
            "is allowed. Use a higher precision."
        )
    scores = [output.ood_scores for output in singly if output.ood_scores is not None]
    if scores:
        _check_ood_scores(bundle, graph, backend, np.concatenate(scores, axis=1))
    if features := [output.features for output in singly if output.features is not None]:
        _check_features(bundle, graph, backend, np.concatenate(features))


def check_resizer(
    bundle: Bundle,
    backend: Backend,
    frame_size: Sequence[int],
    resize: Callable[[Pixels], Pixels],
) -> None:
    """Raise BackendError unless the device resizes a frame as the CPU does."""
    from ..imagery.sources import Tile
    from ..imagery.transforms.resizing import fit

    # Far from black and white, where releases of Pillow cut an overshoot differently.
    frame = np.random.default_rng(0).integers(64, 192, (*frame_size, 3), np.uint8)
    model = bundle.networks[0].preprocessing
    expected = fit(Tile(frame), model)
    if model.bgr:
        expected = expected[:, :, ::-1]
    error = np.abs(resize(frame) - expected.astype(int)).max()
    if error > 1:
        raise BackendError(
            f"The {backend.name} backend's resize of a frame is off by {error} levels. "
            "Export the bundle again without `frame_size`."
        )


def _check_features(bundle: Bundle, graph: Graph, backend: Backend, found: Scores) -> None:
    expected = bundle.check_features(graph)
    if expected is None or bundle.manifest.features is None:
        return
    ends = np.cumsum(bundle.manifest.features.blocks)[:-1]
    for ours, theirs in zip(np.hsplit(found, ends), np.hsplit(expected, ends), strict=True):
        if not np.linalg.norm(ours - theirs) <= _FEATURE_TOLERANCE * np.linalg.norm(theirs):
            raise BackendError(
                f"{graph.name} gives other features on this machine's {backend.name} backend "
                "than at export. Use a higher precision."
            )


def _check_ood_scores(bundle: Bundle, graph: Graph, backend: Backend, found: Scores) -> None:
    expected = bundle.check_ood_scores(graph)
    if expected is None:
        return
    allowed = np.maximum(_OOD_TOLERANCE, np.abs(expected) / 2)
    if (np.abs(found - expected) > allowed).any():
        raise BackendError(
            f"{graph.name} scores unknown scenes otherwise on this machine's {backend.name} "
            "backend than at export. Use a higher precision."
        )
