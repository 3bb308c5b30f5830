"""Drawn answers of a network with three exits, which are enough to test a threshold tightly."""

from dataclasses import dataclass, replace
from types import SimpleNamespace

import numpy as np

from rsedge_runtime.bundle import Bundle
from rsedge_runtime.bundle.manifest import OperatingPoint, StoredFile, Validation
from rsedge_runtime.bundle.validation import ValidationAnswers, pack_validation_answers
from rsedge_runtime.flight.options import CameraOptions
from rsedge_runtime.inference.early_exit import Output, Policy, thresholds_for
from rsedge_runtime.inference.ground.locating import Locator
from rsedge_runtime.inference.postprocess import Postprocessor, check_decisions
from rsedge_runtime.options import DecisionOptions, RunOptions
from rsedge_runtime.tasks import TASKS
from tests.standins import CLASSES


@dataclass(frozen=True)
class Drawn:
    truth: np.ndarray
    logits: np.ndarray  # exits x images x classes
    novelty: np.ndarray


def draw(random, count, classes=None, margins=(1, 2, 4)):
    """Scenes of all or the first `classes`. Each exit is better than the one before."""
    truth = np.eye(len(CLASSES), dtype=bool)[random.integers(classes or len(CLASSES), size=count)]
    noise = random.normal(size=truth.shape) + random.normal(size=(3, *truth.shape))
    logits = np.reshape(margins, (3, 1, 1)) * truth + noise
    novelty = random.normal([[0], [0.5], [1]], size=(3, count))
    return Drawn(truth, logits.astype(np.float32), novelty.astype(np.float32))


class Simulation:
    """The runtime's exits and decisions, for a bundle whose validation set gave drawn answers."""

    def __init__(
        self,
        folder,
        validation,
        task="single-label",
        budget=None,
        deadline_ms=None,
        unknown_rate=None,
        keep=None,
        max_miss=None,
    ):
        bundle = Bundle.open(folder)
        self._task = TASKS[task]
        confidence = self._task.confidence(validation.logits)
        # At each budget, that share of the images would stay at each exit.
        points = tuple(
            OperatingPoint(share, tuple(np.quantile(confidence[:-1], share, axis=1).tolist()))
            for share in (0.0, 0.25, 0.5, 0.75, 1.0)
        )
        graph = replace(
            bundle.manifest.graphs[0], operating_points=points, temperatures=(2, 1, 0.5)
        )
        evidence = ValidationAnswers(validation.logits, validation.novelty, confidence)
        content = pack_validation_answers(validation.truth, {graph.name: evidence})
        stored = StoredFile.of("validation.npz", content)
        record = Validation(len(validation.truth), unseen=True, answers=stored)
        manifest = replace(bundle.manifest, graphs=(graph,), task=task, validation=record)
        bundle = replace(bundle, manifest=manifest, held={stored: content})
        options = RunOptions(budget=budget, deadline_ms=deadline_ms)
        session = SimpleNamespace(
            bundle=bundle, graph=graph, budget=budget, options=options, gives_embeddings=False
        )
        decisions = DecisionOptions(unknown_rate=unknown_rate, keep=keep, max_miss=max_miss)
        locator = Locator(bundle.manifest.preprocessing, CameraOptions())
        conformal = check_decisions(bundle, decisions)
        self._postprocessor = Postprocessor(session, decisions, conformal, locator)
        self._thresholds = thresholds_for(graph, budget)

    def predict(self, drawn, novelty=True, exit_=3):
        """No image goes beyond `exit_`. Without `novelty` none is unknown."""

        def stages():
            live = np.arange(len(drawn.truth))
            for logits, scores in zip(drawn.logits, drawn.novelty, strict=True):
                rows = yield Output(logits[live], scores[live] if novelty else None)
                live = live if rows is None else live[rows]

        answers = Policy(exit_, self._thresholds, task=self._task).follow(stages(), started=0)
        return [self._postprocessor.prediction(answer, None) for answer in answers]
