"""From whatever scores a network gives to a logit for each class."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from rsedge_export.checks.diagnosis import Variants
from rsedge_export.description.outputs import choose_task, hidden_activation
from rsedge_export.graph.endings import (
    is_unbounded,
    undo_activation,
    with_activation_undone,
    with_two_logits,
)
from rsedge_export.sources.base import Network
from rsedge_runtime import Preprocessing
from rsedge_runtime.bundle import Logits
from rsedge_runtime.imagery.preprocessing import Pixels
from rsedge_runtime.tasks import Task


def giving_logits(
    network: Network,
    preprocessing: Preprocessing,
    classes: Sequence[str],
    task: str | None,
    scores: str | None,
) -> tuple[Network, Task]:
    """`task` and `scores` are what the user or the file says of them."""
    if network.activation is None:
        network = _without_hidden_activation(network, preprocessing, scores)
    count = network.graph.graph.output[-1].type.tensor_type.shape.dim[-1].dim_value
    chosen = choose_task(task, network.activation, count, classes)
    if count > 1:
        return network, chosen

    def two_logits(images: Pixels) -> Logits:
        return network.logits(images) * np.array([0, 1], np.float32)

    return replace(network, graph=with_two_logits(network.graph), logits=two_logits), chosen


def _without_hidden_activation(
    network: Network, preprocessing: Preprocessing, scores: str | None
) -> Network:
    white, black = preprocessing.extremes
    noise = np.random.default_rng(0).uniform(black, white).astype(preprocessing.dtype)
    outputs = network.logits(np.stack([white, black, noise]))
    activation = hidden_activation(outputs, is_unbounded(network.graph), scores)
    if activation is None:
        return network
    return replace(
        network,
        graph=with_activation_undone(network.graph, activation),
        logits=lambda images: undo_activation(network.logits(images), activation),
        activation=activation,
        variants=Variants(),
    )
