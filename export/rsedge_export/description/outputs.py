"""The task that follows from a network's last layer, and from what is said of it."""

from collections.abc import Sequence

import numpy as np

from rsedge_export.description.guesses import Guess
from rsedge_export.errors import ExportError
from rsedge_runtime.bundle import Logits
from rsedge_runtime.progress import log
from rsedge_runtime.tasks import BINARY, MULTI_LABEL, SINGLE_LABEL, TASKS, Task

_SLACK = 1e-3


def hidden_activation(outputs: Logits, is_unbounded: bool, scores: str | None) -> str | None:
    """ "Softmax" or "Sigmoid", if a graph that ends in neither gives probabilities all the same.

    An ensemble's does. `outputs` are for a few extreme pictures, and `scores` is the user's word.
    """
    if scores == "logits":
        return None
    sums = outputs.sum(axis=-1)
    is_positive = outputs.min() >= -_SLACK
    is_whole = any(np.allclose(sums, whole, rtol=_SLACK) for whole in (1, 100))
    if is_positive and is_whole and outputs.shape[-1] > 1:
        log.info("The network's outputs add up to a whole, so they are taken as probabilities.")
        return "Softmax"
    is_in_range = is_positive and outputs.max() <= 1 + _SLACK
    if scores == "probabilities" and not is_in_range:
        raise ExportError(
            f"The network's outputs run from {outputs.min():.3g} to {outputs.max():.3g}, so they "
            "are no probabilities. Leave out `scores`."
        )
    if scores is None and is_in_range and not is_unbounded:
        readings = {
            "a probability for each class, as after a sigmoid": '`scores="probabilities"`',
            "logits": '`scores="logits"`',
        }
        question = "All the network's outputs lie from 0 to 1. Add what they are:"
        raise ExportError(str(Guess(question, readings)))
    return "Sigmoid" if scores else None


def choose_task(
    stated: str | None, activation: str | None, logits: int, classes: Sequence[str]
) -> Task:
    """`activation` is the ONNX operator that the network ended in."""
    if logits != len(classes) and (logits, len(classes)) != (1, 2):
        raise wrong_count(logits, len(classes))
    own: Task
    if logits == 1:
        own = BINARY
        ending = "one logit"
    else:
        own = MULTI_LABEL if activation == "Sigmoid" else SINGLE_LABEL
        ending = f"a {activation.lower()}" if activation else "logits"
    task = TASKS[stated] if stated else own
    if not task.fits_network(logits, activation):
        raise ExportError(f"A network that ends in {ending} is not {task.name}. Correct `task`.")
    try:
        task.check_classes(classes)
    except ValueError as error:
        raise ExportError(f"`task` doesn't fit: {error}. Correct it, or `classes`.") from error
    if stated is None and task is not SINGLE_LABEL:
        log.info("The network ends in %s, so it is taken as `task=%s`.", ending, task.name)
    if logits == 1:
        log.info("Its one logit is taken to be high for %r, and low for %r.", *classes[::-1])
    log.debug("Task: %s, %s.", task.name, "as stated" if stated else f"as it ends in {ending}")
    return task


def wrong_count(logits: int, classes: int) -> ExportError:
    remedy = "Name two: what it is not, and what it is." if logits == 1 else "List them all."
    return ExportError(
        f"The network has {logits} {'logit' if logits == 1 else 'classes'}, and `classes` names "
        f"{classes}. {remedy} They go in the order of the logits."
    )
