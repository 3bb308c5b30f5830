"""Scoring a student by its agreement with the large network, which needs no labels."""

import numpy as np
import torch
from numpy.typing import NDArray

from rsedge.checkpoint import Checkpoint
from rsedge.evaluation import FirstStage, evaluate_model, logits_of
from rsedge.training.distillation.views import as_pixels, random_views, resized
from rsedge_export.calibration.samples import turned_views
from rsedge_export.calibration.temperature import fit_temperature
from rsedge_runtime.datasets import Dataset, Scenes
from rsedge_runtime.datasets.loading import prepare_scenes
from rsedge_runtime.datasets.sampling import balanced_order
from rsedge_runtime.imagery.matching.ground import on_any_ground
from rsedge_runtime.imagery.preprocessing import Pixels
from rsedge_runtime.imagery.preprocessor import Preprocessor
from rsedge_runtime.inference.evaluation import Evaluation
from rsedge_runtime.tasks import TASKS

_VIEWS = 400
_TOGETHER = 8


class Agreement:
    """On random views of the validation images or, for want of those, of the training images."""

    def __init__(self, large: Checkpoint, dataset: Dataset, seed: int) -> None:
        self._task = TASKS[large.task]
        images = _pixels(large, balanced_order(dataset.val or dataset.train)[:_VIEWS])
        self._scenes = len(images)
        random = np.random.default_rng(seed)
        numbers = np.resize(np.arange(len(images)), _VIEWS).reshape(-1, _TOGETHER)
        views = (random_views(list(images[x]), random, torch.device("cpu")) for x in numbers)
        self._views = [as_pixels(each, images.dtype) for each in views]
        self._answers = self._task.decide(self._logits(large))

    def of(self, student: Checkpoint, passed_on: float | None) -> float:
        """The mean probability that it gives the large network's answer, once that is calibrated.

        Among a few scenes, a count of equal answers would turn on one or two.
        """
        task = self._task
        logits = self._logits(student)
        temperature = fit_temperature(task, logits, self._answers, self._scenes)
        chances = task.chance_of(self._answers, logits / temperature)
        least_sure = np.argsort(task.confidence(logits))[: round((passed_on or 0) * len(logits))]
        chances[least_sure] = 1
        return float(chances.mean())

    def _logits(self, model: Checkpoint) -> NDArray[np.float32]:
        size = model.preprocessing.height
        images = (x for each in self._views for x in resized(torch.from_numpy(each), size).numpy())
        return np.stack(list(logits_of(model.network, model, images)))


def first_stage(student: Checkpoint, dataset: Dataset, passed_on: float) -> FirstStage:
    """With a threshold from the validation images, as export sets it."""
    validation = _pixels(student, balanced_order(dataset.val)[:_VIEWS])
    views = (view for each in turned_views(validation) for view in each)
    logits = np.stack(list(logits_of(student.network, student, views)))
    confidences = TASKS[student.task].confidence(logits)
    return FirstStage(student, float(np.quantile(confidences, passed_on, method="hazen")))


def on_test_set(model: Checkpoint, dataset: Dataset, first: FirstStage | None = None) -> Evaluation:
    reader = Preprocessor(on_any_ground(model.preprocessing))
    return evaluate_model(model, dataset.test, reader, "Testing", first)


def _pixels(model: Checkpoint, scenes: Scenes) -> Pixels:
    return np.stack(list(prepare_scenes(scenes, on_any_ground(model.preprocessing))))
