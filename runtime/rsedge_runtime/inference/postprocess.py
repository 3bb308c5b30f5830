"""From a network's answer to a prediction: its confidence, and whether it is unknown and kept."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .. import arguments
from ..backends.base import Backend
from ..backends.exits import Answer, thresholds_for, where_they_leave
from ..bundle import Bundle, Logits
from ..bundle.manifest import Graph, Manifest
from ..bundle.validation import NEEDS_UNSEEN, ValidationAnswers, read_validation_answers
from ..errors import RsedgeError
from ..options import DEFAULT_UNKNOWN_RATE
from ..tasks.base import Array
from .conformal import ConformalFilter, least_images
from .prediction import Prediction


@dataclass(frozen=True)
class DecisionOptions:
    """What a program asks of each prediction."""

    min_confidence: float
    unknown_rate: float | None
    promise: ConformalFilter | None
    top: int | None

    @classmethod
    def of(
        cls,
        bundle: Bundle,
        min_confidence: object,
        unknown_rate: object,
        keep: object,
        max_miss: object,
        top: object,
    ) -> "DecisionOptions":
        """Checked before a backend is opened, which may take minutes."""
        rate, manifest = (
            arguments.optional(arguments.rate, "unknown_rate", unknown_rate),
            bundle.manifest,
        )
        if rate is not None:
            require_unknown(manifest, "unknown_rate")
            scores = read_validation_answers(bundle, manifest.graphs[0]).novelty
            if scores is not None and scores.shape[1] < least_images(rate):
                raise RsedgeError(
                    f"An `unknown_rate` of {rate:g} takes {least_images(rate)} validation images, "
                    f"and the bundle has fewer. Give a higher rate, or more unseen scenes. "
                    + NEEDS_UNSEEN
                )
        if promise := ConformalFilter.of(bundle, keep, max_miss):
            require_unknown(manifest, "keep")  # or it would discard what it has never seen
        least = arguments.share("min_confidence", min_confidence)
        return cls(least, rate, promise, arguments.optional(arguments.integer, "top", top))


def require_unknown(manifest: Manifest, argument: str) -> None:
    if not manifest.tells_unknown:
        why = manifest.no_unknown or "it is of an earlier release. Export it again."
        raise RsedgeError(
            f"`{argument}` needs a bundle that tells unknown scenes. This can't: {why}"
        )


def calibrated(graph: Graph, logits: Logits, exits: Sequence[int] | int) -> Logits:
    """The logits of these exits, counted from 1, each divided by its temperature."""
    if graph.temperatures is None:
        return logits
    temperatures = np.array(graph.temperatures, np.float32)[np.subtract(exits, 1)]
    return np.asarray(logits / temperatures[..., None])


def novelty_threshold(scores: Array, rate: float) -> float:
    """Of all the usual estimates, only this one leaves that share of new scores above it."""
    return float(np.quantile(scores, 1 - rate, method="weibull"))


class Postprocessor:
    """Its thresholds are those of the graph and the budget that are running."""

    def __init__(self, backend: Backend, criteria: DecisionOptions) -> None:
        self.criteria, self.task = criteria, backend.bundle.task
        self._graph, self._classes = backend.graph, backend.bundle.manifest.classes
        self._exit_thresholds = thresholds_for(backend.graph, backend.budget)
        evidence = read_validation_answers(backend.bundle, backend.graph)
        self._most_novelty = self._novelty_threshold(evidence)
        self._least_odds = self._keep_threshold(backend, evidence)

    def logits(self, answer: Answer) -> Logits:
        return calibrated(self._graph, answer.logits, answer.exit)

    def prediction(self, answer: Answer, path: str | None) -> Prediction:
        logits, criteria, unknown, keep, top = self.logits(answer), self.criteria, None, None, None
        best, probabilities = int(logits.argmax()), self.task.probabilities(logits)
        confidence = float(probabilities[best])
        if answer.novelty is not None and self._most_novelty is not None:
            unknown = answer.novelty > self._most_novelty
        if criteria.promise:
            odds = self.task.log_odds(criteria.promise.wanted, logits)
            keep = bool(unknown or odds >= self._least_odds)
        if criteria.top:
            ranking = np.argsort(-logits, kind="stable")[: criteria.top]
            top = tuple((self._classes[index], float(probabilities[index])) for index in ranking)
        return Prediction(
            self._classes[best],
            confidence,
            probabilities,
            path,
            answer.exit,
            confidence < criteria.min_confidence,
            self.task.labels(logits, self._classes),
            unknown,
            keep,
            top,
        )

    def _novelty_threshold(self, evidence: ValidationAnswers) -> float | None:
        if evidence.novelty is None or evidence.confidence is None:
            return None
        exits = where_they_leave(evidence.confidence, self._exit_thresholds)
        scores = np.maximum.accumulate(evidence.novelty)[exits, np.arange(len(exits))]
        return novelty_threshold(scores, self.criteria.unknown_rate or DEFAULT_UNKNOWN_RATE)

    def _keep_threshold(self, backend: Backend, evidence: ValidationAnswers) -> float:
        if (promise := self.criteria.promise) is None or (logits := evidence.logits) is None:
            return -np.inf
        each_exit = [calibrated(self._graph, x, number) for number, x in enumerate(logits, 1)]
        odds = self.task.log_odds(promise.wanted, np.stack(each_exit))
        if backend.options.deadline_ms is not None:  # any exit may answer
            return promise.threshold(odds.min(axis=0))
        confidences = self.task.with_thresholds(None).confidence(logits)
        exits = where_they_leave(confidences, self._exit_thresholds)
        return promise.threshold(odds[exits, np.arange(len(exits))])
