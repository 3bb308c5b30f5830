"""From a network's answer to a prediction: its confidence, and whether it is unknown and kept."""

from collections.abc import Sequence

import numpy as np

from ..bundle import Bundle, Logits
from ..bundle.manifest import Graph, Manifest
from ..bundle.validation import NEEDS_UNSEEN, ValidationAnswers, read_validation_answers
from ..errors import RsedgeError
from ..options import DEFAULT_UNKNOWN_RATE, DecisionOptions
from ..tasks.base import Array
from .conformal import ConformalFilter, least_images
from .early_exit import Answer, thresholds_for, where_they_leave
from .prediction import Prediction
from .session import Session


def check_decisions(bundle: Bundle, options: DecisionOptions) -> ConformalFilter | None:
    """Raise unless the bundle can give what is asked, and return the filter for any `keep`.

    It comes before a session is opened, which may take minutes.
    """
    manifest = bundle.manifest
    if (rate := options.unknown_rate) is not None:
        require_unknown(manifest, "unknown_rate")
        scores = read_validation_answers(bundle, manifest.graphs[0]).novelty
        if scores is not None and scores.shape[1] < least_images(rate):
            raise RsedgeError(
                f"An `unknown_rate` of {rate:g} takes {least_images(rate)} validation images, "
                f"and the bundle has fewer. Give a higher rate, or more unseen scenes. "
                + NEEDS_UNSEEN
            )
    conformal = ConformalFilter.of(bundle, options)
    if conformal is not None:
        require_unknown(manifest, "keep")  # or it would discard what it has never seen
    return conformal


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


def ood_threshold(scores: Array, rate: float) -> float:
    """Of all the usual estimates, only this one leaves that share of new scores above it."""
    return float(np.quantile(scores, 1 - rate, method="weibull"))


class Postprocessor:
    """Its thresholds are those of the graph and the budget that the session runs."""

    def __init__(
        self, session: Session, options: DecisionOptions, conformal: ConformalFilter | None
    ) -> None:
        self.options = options
        self.conformal = conformal
        self.task = session.bundle.task
        self._graph = session.graph
        self._classes = session.bundle.manifest.classes
        self._exit_thresholds = thresholds_for(session.graph, session.budget)
        validation = read_validation_answers(session.bundle, session.graph)
        self._most_ood_score = self._ood_threshold(validation)
        has_deadline = session.options.deadline_ms is not None
        self._least_odds = self._keep_threshold(validation, has_deadline)

    def logits(self, answer: Answer) -> Logits:
        return calibrated(self._graph, answer.logits, answer.exit)

    def prediction(self, answer: Answer, path: str | None) -> Prediction:
        logits = self.logits(answer)
        probabilities = self.task.probabilities(logits)
        best = int(logits.argmax())
        confidence = float(probabilities[best])
        labels = None
        if self.task.no_labels is not None:
            labels = self.task.labels(logits, self._classes)
        unknown = None
        if answer.ood_score is not None and self._most_ood_score is not None:
            unknown = answer.ood_score > self._most_ood_score
        keep = None
        if self.conformal is not None:
            odds = self.task.log_odds(self.conformal.wanted, logits)
            keep = bool(unknown or odds >= self._least_odds)
        top = None
        if self.options.top:
            ranking = np.argsort(-logits, kind="stable")[: self.options.top]
            top = tuple((self._classes[index], float(probabilities[index])) for index in ranking)
        return Prediction(
            label=self._classes[best],
            confidence=confidence,
            probabilities=probabilities,
            path=path,
            exit=answer.exit,
            uncertain=confidence < self.options.min_confidence,
            labels=labels,
            unknown=unknown,
            keep=keep,
            top=top,
        )

    def dropped(self, path: str | None) -> Prediction:
        """For a frame that a live stream had no time to classify."""
        return Prediction(
            label="",
            confidence=0.0,
            probabilities=np.zeros(len(self._classes), np.float32),
            path=path,
            uncertain=True,
            labels=self.task.no_labels,
            keep=True,
            top=() if self.options.top else None,
            dropped=True,
        )

    def _ood_threshold(self, validation: ValidationAnswers) -> float | None:
        if validation.novelty is None or validation.confidence is None:
            return None
        exits = where_they_leave(validation.confidence, self._exit_thresholds)
        scores = np.maximum.accumulate(validation.novelty)[exits, np.arange(len(exits))]
        return ood_threshold(scores, self.options.unknown_rate or DEFAULT_UNKNOWN_RATE)

    def _keep_threshold(self, validation: ValidationAnswers, has_deadline: bool) -> float:
        logits = validation.logits
        if self.conformal is None or logits is None:
            return -np.inf
        each_exit = [calibrated(self._graph, x, number) for number, x in enumerate(logits, 1)]
        odds = self.task.log_odds(self.conformal.wanted, np.stack(each_exit))
        if has_deadline:  # any exit may answer
            return self.conformal.threshold(odds.min(axis=0))
        confidences = self.task.with_thresholds(None).confidence(logits)
        exits = where_they_leave(confidences, self._exit_thresholds)
        return self.conformal.threshold(odds[exits, np.arange(len(exits))])
