"""All that a bundle's graphs get from the validation set: temperatures, `novelty`, thresholds."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from onnx import ModelProto

from rsedge_export.bundle.files import store
from rsedge_export.bundle.self_check import Networks
from rsedge_export.calibration.assessment import assess
from rsedge_export.calibration.auto_budget import auto_budget
from rsedge_export.calibration.exit_thresholds import operating_points
from rsedge_export.calibration.ood.feature_hooks import find_feature_hooks
from rsedge_export.calibration.samples import ValidationSamples
from rsedge_export.calibration.temperature import fit_temperature
from rsedge_export.description.reading import PLAIN_READER, SceneReader
from rsedge_export.graph.editing import GraphView
from rsedge_export.graph.running import run
from rsedge_export.splits import ValidationSplit
from rsedge_runtime import Preprocessing
from rsedge_runtime.bundle import Logits
from rsedge_runtime.bundle.folder import VALIDATION
from rsedge_runtime.bundle.manifest import Manifest, Validation
from rsedge_runtime.bundle.validation import (
    NEEDS_UNSEEN,
    ValidationAnswers,
    pack_validation_answers,
)
from rsedge_runtime.tasks import Task

_LEAST_SCENES = 10


@dataclass(frozen=True)
class ValidationPlan:
    roles: ValidationSplit
    temperature: bool
    unknown: bool
    reader: SceneReader = PLAIN_READER

    def load(
        self, task: Task, classes: Sequence[str], inputs: Sequence[Preprocessing]
    ) -> list[ValidationSamples]:
        """For each network, or none without a validation set."""
        return [
            ValidationSamples.load(self.roles, task, classes, each, self.reader, self.unknown)
            for each in (inputs if self.roles.validation else ())
        ]


NO_PLAN = ValidationPlan(
    ValidationSplit(known=(), validation=(), unseen=False), temperature=False, unknown=False
)


@dataclass(frozen=True)
class Validated:
    stages: list[ModelProto]
    fp32_nodes: tuple[str, ...]
    fields: dict[str, Any]  # of its `Graph`

    @property
    def last_temperature(self) -> float:
        return float((self.fields.get("temperatures") or (1,))[-1])


class Validator:
    """`best` are the networks in the highest precision there is, against which budgets are set.

    Scenes that may have trained the model make it look surer and better than it is. So they set no
    promise and no budget, and never raise its confidence. They only make `unknown` stricter.
    """

    def __init__(
        self,
        plan: ValidationPlan,
        samples: Sequence[ValidationSamples],
        best: Networks,
        macs: Sequence[int],
    ) -> None:
        self._plan, self._best, self._macs = plan, best, macs
        self._no_unknown = self._obstacle()
        has_no_up = bool(samples) and samples[-1].has_no_up(best[-1])
        self._samples = [each.with_views(has_no_up) for each in samples]
        self._evidence: dict[str, ValidationAnswers] = {}
        self._reference: Logits | None = None
        self._thresholds: tuple[float, ...] | None = None
        self._calibrates = plan.temperature and len(plan.roles.validation) >= _LEAST_SCENES

    def add(self, name: str, networks: Networks, exact: bool = False) -> Validated:
        if not self._samples:
            return Validated([stage for each in networks for stage in each], (), {})
        scores, sample = self._no_unknown is None, self._samples[-1].views
        found = [assess(*x, scores, exact) for x in zip(networks, self._samples, strict=True)]
        logits = np.concatenate([each.logits for each in found])
        if self._reference is None:
            is_best = name == "fp32" or len(logits) == 1
            self._settle(logits[-1] if is_best else run(self._best[-1], sample.pixels)[-1])
        evidence = ValidationAnswers(
            None if sample.truth is None else logits[:, : self._samples[0].scenes]
        )
        if scores:
            novelty = np.concatenate([x.novelty for x in found if x.novelty is not None])
            evidence = replace(evidence, novelty=novelty, confidence=sample.task.confidence(logits))
        self._evidence[name] = evidence
        temperatures = tuple(map(self._temperature, logits)) if self._calibrates else None
        if temperatures and set(temperatures) == {1}:
            temperatures = None
        return Validated(
            [stage for each in found for stage in each.stages],
            tuple(dict.fromkeys(node for each in found for node in each.fp32_nodes)),
            {"temperatures": temperatures, **self._budgets(logits, temperatures)},
        )

    def finish(self, folder: Path, manifest: Manifest) -> Manifest:
        manifest = replace(manifest, no_unknown=self._no_unknown, label_thresholds=self._thresholds)
        if not self._samples:
            return manifest
        count, truth = self._samples[0].scenes, self._samples[0].views.truth
        content = pack_validation_answers(None if truth is None else truth[:count], self._evidence)
        answers = store(folder, VALIDATION, content)
        return replace(manifest, validation=Validation(count, self._plan.roles.unseen, answers))

    def _settle(self, logits: Logits) -> None:
        """What holds for all graphs, by the best one's last exit."""
        sample = self._samples[-1].views
        self._reference = logits
        if sample.truth is None:
            self._calibrates = False
        elif self._calibrates:
            self._reference = logits / self._temperature(logits)
            if self._plan.roles.unseen:
                self._thresholds = sample.task.best_thresholds(self._reference, sample.truth)

    def _temperature(self, logits: Logits) -> float:
        sample = self._samples[-1].views
        assert sample.truth is not None
        fitted = fit_temperature(sample.task, logits, sample.truth, self._samples[0].scenes)
        return fitted if self._plan.roles.unseen else max(fitted, 1.0)

    def _budgets(self, logits: Logits, temperatures: Sequence[float] | None) -> dict[str, Any]:
        if len(logits) == 1 or self._reference is None or not self._plan.roles.unseen:
            return {}
        task, scenes = self._samples[-1].views.task, self._samples[0].scenes
        points = operating_points(logits, self._macs, task)
        calibrated = logits / np.reshape(temperatures or 1, (-1, 1, 1))
        answers = task.with_thresholds(self._thresholds).decide(calibrated)
        budget = auto_budget(task, logits, answers, self._reference, points, scenes)
        return {"operating_points": points, "auto_budget": budget}

    def _obstacle(self) -> str | None:
        """Why the bundle can't tell unknown scenes, if it can't."""
        roles = self._plan.roles
        if not self._plan.unknown:
            return "it was exported with `unknown=False`."
        if len(roles.validation) < _LEAST_SCENES:
            return f"that takes {_LEAST_SCENES} scenes that did not train the model. {NEEDS_UNSEEN}"
        if len(roles.known) < _LEAST_SCENES:
            return f"that takes {_LEAST_SCENES} scenes to learn from. Export with more of them."
        if not all(find_feature_hooks(GraphView(stage)) for each in self._best for stage in each):
            return "no layer of the network reads a row of features for each image."
        return None
