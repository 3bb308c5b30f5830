"""From a network's answer to a prediction: its confidence, and whether it is unknown and kept."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..bundle import Bundle, Logits
from ..bundle.manifest import Graph, Manifest
from ..bundle.validation import more_scenes, read_validation_answers
from ..errors import ImageError, RsedgeError
from ..imagery.geo.positions import NOWHERE
from ..options import DEFAULT_UNKNOWN_RATE, DecisionOptions
from ..tasks.base import Array
from .conformal import ConformalFilter, least_images
from .early_exit import Answer, thresholds_for, where_they_leave
from .ground.locating import Locator
from .prediction import Prediction, columns_of
from .session import Outcome, Session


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
                + more_scenes(manifest)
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
    """Weibull's quantile, which alone leaves that share of new scores above it.

    `np.quantile` has it too, but imports numpy.ma, which is slow.
    """
    ranks = np.arange(1, scores.size + 1)
    return float(np.interp((1 - rate) * (scores.size + 1), ranks, np.sort(scores, axis=None)))


@dataclass(frozen=True, kw_only=True)
class Thresholds:
    """Those of `unknown` and `keep`, from one graph's answers for the validation set."""

    most_ood_score: float | None  # None if the bundle can't tell unknown scenes
    least_odds: float

    @classmethod
    def of(
        cls,
        bundle: Bundle,
        graph: Graph,
        budget: float | None,
        unknown_rate: float | None = None,
        conformal: ConformalFilter | None = None,
        has_deadline: bool = False,
    ) -> "Thresholds":
        validation = read_validation_answers(bundle, graph)
        exit_thresholds = thresholds_for(graph, budget)
        least_odds = -np.inf
        if conformal is not None and (logits := validation.logits) is not None:
            each_exit = [calibrated(graph, x, number) for number, x in enumerate(logits, 1)]
            odds = bundle.task.log_odds(conformal.wanted, np.stack(each_exit))
            confidences = bundle.task.with_thresholds(None).confidence(logits)
            answered = _at_their_exits(odds, confidences, exit_thresholds)
            # Under a deadline, any exit may answer.
            least_odds = conformal.threshold(odds.min(axis=0) if has_deadline else answered)
        most_ood_score = None
        if validation.novelty is not None and validation.confidence is not None:
            so_far = np.maximum.accumulate(validation.novelty)
            scores = _at_their_exits(so_far, validation.confidence, exit_thresholds)
            most_ood_score = ood_threshold(scores, unknown_rate or DEFAULT_UNKNOWN_RATE)
        return cls(most_ood_score=most_ood_score, least_odds=least_odds)


def _at_their_exits(values: Array, confidences: Array, thresholds: Sequence[float] | None) -> Array:
    """Both arrays are exits x images."""
    exits = where_they_leave(confidences, thresholds)
    return np.asarray(values[exits, np.arange(len(exits))])


class Postprocessor:
    """Its thresholds are those of the graph and the budget that the session runs."""

    def __init__(
        self,
        session: Session,
        options: DecisionOptions,
        conformal: ConformalFilter | None,
        locator: Locator,
    ) -> None:
        self.locator = locator
        self.columns = columns_of(session.bundle.manifest, options)
        self.options = options
        self.conformal = conformal
        self.task = session.bundle.task
        self._graph = session.graph
        features = session.bundle.manifest.features
        self._embedding_size = features.blocks[0] if features and session.gives_embeddings else 0
        self._classes = session.bundle.manifest.classes
        thresholds = Thresholds.of(
            session.bundle,
            session.graph,
            session.budget,
            options.unknown_rate,
            conformal,
            has_deadline=session.options.deadline_ms is not None,
        )
        self._most_ood_score = thresholds.most_ood_score
        self._least_odds = thresholds.least_odds

    def logits(self, answer: Answer) -> Logits:
        return calibrated(self._graph, answer.logits, answer.exit)

    def result(self, outcome: Outcome, source: object) -> Prediction | ImageError:
        """For a whole image, with any position that its `source` states."""
        if isinstance(outcome, ImageError):
            return outcome
        answer, path, origin = outcome
        result = self.prediction(answer, path)
        if origin == NOWHERE and not self.locator.has_options:
            return result
        return self.locator.located(result, origin, source)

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
        embedding = None
        if self._embedding_size and answer.features is not None:
            embedding = answer.features[: self._embedding_size].copy()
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
            ood_score=answer.ood_score,
            embedding=embedding,
            columns=self.columns,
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
            columns=self.columns,
        )
