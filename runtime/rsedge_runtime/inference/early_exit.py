"""Early exits: when an image leaves, and when the next stage is worth starting.

The end of a cascade's first network is an exit like any other.
"""

import math
import time
from collections.abc import Generator, Iterator, Sequence
from dataclasses import dataclass
from itertools import repeat
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..backends.base import Rows
from ..bundle import Logits
from ..bundle.manifest import Graph, Manifest
from ..bundle.validation import NEEDS_UNSEEN
from ..errors import RsedgeError
from ..options import Budget
from ..progress import log
from ..tasks import SINGLE_LABEL, Task

Scores = NDArray[np.float32]


class Output(NamedTuple):
    """Of one stage."""

    logits: Logits
    ood_scores: Scores | None = None
    features: Scores | None = None  # of the last stage, if the session fetches them


# A batch on its way through the stages. It yields each one's output, and is sent the rows that go
# on, or None for all. Row i of the next stage is `rows[i]`, either i or beyond the new end.
Stages = Generator[Output, Rows | None, None]

_MARGIN = 1.25  # on the time that a stage is expected to take


class Answer(NamedTuple):
    """For one image."""

    logits: Logits
    exit: int
    ood_score: float | None
    features: Scores | None = None


@dataclass(frozen=True)
class Answers:
    """For a batch."""

    logits: Logits
    exits: Sequence[int]  # counted from 1
    ood_scores: Scores | None = None  # the highest of the stages that each image went through
    features: Sequence[Scores | None] | None = None  # an image that left early has none

    @classmethod
    def joined(cls, parts: Sequence["Answers"]) -> "Answers":
        scores = [part.ood_scores for part in parts if part.ood_scores is not None]
        features = [row for part in parts for row in part.features or [None] * len(part.logits)]
        return cls(
            logits=np.concatenate([part.logits for part in parts]),
            exits=[exit_ for part in parts for exit_ in part.exits],
            ood_scores=np.concatenate(scores) if scores else None,
            features=features,
        )

    def __iter__(self) -> Iterator[Answer]:
        scores = repeat(None) if self.ood_scores is None else self.ood_scores.tolist()
        return map(Answer, self.logits, self.exits, scores, self.features or repeat(None))


class Policy(NamedTuple):
    """With neither `thresholds` nor `deadline`, every image goes to the last exit."""

    exits: int
    thresholds: tuple[float, ...] | None = None
    deadline: float | None = None  # in seconds
    # Each stage's time, in any unit. Scaled by the time that a batch has taken so far, it forecasts
    # the next stage under whatever load, clock and batch size there is at that moment.
    paces: tuple[float, ...] = ()
    task: Task = SINGLE_LABEL

    def follow(self, stages: Stages, started: float) -> Answers:
        """Take a batch as far as it should go. The deadline counts from `started`."""
        begun = time.perf_counter()
        output = next(stages)
        logits, ood_scores, _ = output
        exits = np.ones(len(logits), int)
        live = np.arange(len(logits))
        for done in range(1, self.exits):
            rows = None
            if self.thresholds is not None:
                rows = _packed(self.task.confidence(output.logits) <= self.thresholds[done - 1])
                live = live[rows]
            if not len(live) or not self._has_time(done, started, begun):
                break
            output = stages.send(rows)
            logits[live] = output.logits
            exits[live] = done + 1
            if ood_scores is not None and output.ood_scores is not None:
                ood_scores[live] = np.maximum(ood_scores[live], output.ood_scores)
        features = None
        if output.features is not None:
            by_row = dict(zip(live.tolist(), output.features, strict=True))
            features = [by_row.get(row) for row in range(len(logits))]
        return Answers(logits, exits.tolist(), ood_scores, features)

    def _has_time(self, done: int, started: float, begun: float) -> bool:
        if self.deadline is None:
            return True
        now = time.perf_counter()
        forecast = (now - begun) * self.paces[done] / sum(self.paces[:done])
        return now + _MARGIN * forecast <= started + self.deadline


def check_limits(manifest: Manifest, budget: Budget, deadline_ms: float | None) -> None:
    is_plain = len(manifest.exit_macs) == 1
    if is_plain and (budget not in (None, 1, "auto") or deadline_ms is not None):
        raise RsedgeError(
            f"{manifest.model} has no early exits. Leave out `budget` and `deadline_ms`, export "
            "it as a cascade, or train a model that has them, such as semsdnet."
        )
    if manifest.patch and not is_plain:
        if budget in (None, 1) and deadline_ms is None:
            return
        raise RsedgeError(
            "A patch refits only the last exit, so a patched bundle runs at full depth. "
            "Leave out `budget` and `deadline_ms`."
        )
    has_no_limit = budget is None and deadline_ms is None and not manifest.graphs[0].default_budget
    if len(manifest.inputs) > 1 and has_no_limit:
        log.info('Every image goes through both networks. To be faster, add `budget="auto"`.')
    if budget == "auto":
        if not is_plain and manifest.graphs[0].auto_budget is None:
            raise RsedgeError(
                "This bundle has no automatic budget, which is set on scenes that did not train "
                f"the model. {NEEDS_UNSEEN}"
            )
        return
    if budget is None or budget == 1:
        return
    if not manifest.graphs[0].operating_points:
        raise RsedgeError(
            "This bundle has no exit thresholds, so it can't keep a budget. They are set on scenes "
            f"that did not train the model. {NEEDS_UNSEEN}"
        )
    least = manifest.exit_macs[0] / manifest.exit_macs[-1]
    if budget < least:
        raise RsedgeError(
            f"No image can cost as little as a `budget` of {budget:g}, since the first exit alone "
            f"costs more. Give {math.ceil(1000 * least) / 1000:g} or more."
        )


def resolved_budget(graph: Graph, budget: Budget) -> float | None:
    if budget is None:
        return graph.default_budget
    return graph.auto_budget if budget == "auto" else budget


def thresholds_for(graph: Graph, budget: float | None) -> tuple[float, ...] | None:
    if budget is None or budget == 1:
        return None
    budgets = [point.budget for point in graph.operating_points]
    by_exit = zip(*(point.thresholds for point in graph.operating_points), strict=True)
    return tuple(float(np.interp(budget, budgets, values)) for values in by_exit)


def where_they_leave(confidences: NDArray[Any], thresholds: Sequence[float] | None) -> Rows:
    """Each image's exit, counted from 0, given its confidence at every exit."""
    limits = np.append(thresholds or [np.inf] * (len(confidences) - 1), -np.inf)
    return np.asarray((confidences > limits[:, None]).argmax(axis=0))


def _packed(staying: NDArray[np.bool_]) -> Rows:
    """The last rows fill the gaps, so that a device moves few rows, and none twice."""
    count = np.count_nonzero(staying)
    rows = np.arange(count)
    rows[~staying[:count]] = count + np.flatnonzero(staying[count:])
    return rows
