"""All that a bundle's graphs get from the validation set: temperatures, `novelty`, thresholds."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from onnx import ModelProto

from rsedge_export.checks.roles import TrustRoles
from rsedge_export.checks.samples import AS_STORED
from rsedge_export.checks.thresholds import auto_budget, operating_points
from rsedge_export.graph.editing import GraphView
from rsedge_export.graph.running import run
from rsedge_export.packaging.files import store
from rsedge_export.trust.assessment import assess, novelty_of
from rsedge_export.trust.scenes import TrustSamples
from rsedge_export.trust.taps import find_taps
from rsedge_export.trust.temperature import fit_temperature
from rsedge_runtime import Preprocessing
from rsedge_runtime.bundle import Logits
from rsedge_runtime.bundle.folder import VALIDATION, novelty_key
from rsedge_runtime.bundle.manifest import Manifest, Validation
from rsedge_runtime.bundle.validation import Evidence, pack_evidence
from rsedge_runtime.imagery.inputs import Inputs
from rsedge_runtime.imagery.preprocessing import Pixels
from rsedge_runtime.imagery.rendering import Rendering
from rsedge_runtime.progress import log
from rsedge_runtime.tasks import Task

Networks = Sequence[Sequence[ModelProto]]  # the stages of each; only a cascade has two

_LEAST_SCENES = 10
_MORE = "Train with a `val_ratio`, or export with other scenes as `calibration`."


@dataclass(frozen=True)
class Plan:
    roles: TrustRoles
    temperature: bool
    unknown: bool
    rendering: Rendering = AS_STORED

    def load(
        self, task: Task, classes: Sequence[str], inputs: Sequence[Preprocessing]
    ) -> list[TrustSamples]:
        """For each network, or none without a validation set."""
        chosen = [Inputs(each, self.rendering) for each in inputs if self.roles.validation]
        return [TrustSamples.load(self.roles, task, classes, x, self.unknown) for x in chosen]


NO_PLAN = Plan(TrustRoles((), (), False), temperature=False, unknown=False)


@dataclass(frozen=True)
class Validated:
    stages: list[ModelProto]
    fp32_nodes: tuple[str, ...]
    fields: dict[str, Any]  # of its `Graph`


class Validator:
    """`best` are the networks in the highest precision there is, against which budgets are set."""

    def __init__(
        self,
        plan: Plan,
        samples: Sequence[TrustSamples],
        best: Networks,
        macs: Sequence[int],
        checks: Sequence[Pixels],
    ) -> None:
        self._plan, self._best, self._macs, self._checks = plan, best, macs, checks
        self._no_unknown = self._obstacle()
        has_no_up = bool(samples) and samples[-1].has_no_up(best[-1])
        self._samples = [each.with_views(has_no_up) for each in samples]
        self._evidence: dict[str, Evidence] = {}
        self._reference: Logits | None = None
        self._thresholds: tuple[float, ...] | None = None
        self._calibrates = plan.temperature and len(plan.roles.validation) >= _LEAST_SCENES
        self.expected: dict[str, Logits] = {}  # for the check samples

    def add(self, name: str, networks: Networks, exact: bool = False) -> Validated:
        if not self._samples:
            return Validated([stage for each in networks for stage in each], (), {})
        scores, sample = self._no_unknown is None, self._samples[-1].views
        found = [assess(*x, scores, exact) for x in zip(networks, self._samples, strict=True)]
        logits = np.concatenate([each.logits for each in found])
        if self._reference is None:
            is_best = name == "fp32" or len(logits) == 1
            self._settle(logits[-1] if is_best else run(self._best[-1], sample.pixels)[-1])
        evidence = Evidence(None if sample.truth is None else logits[:, : self._samples[0].scenes])
        if scores:
            pairs = zip(found, self._checks, strict=True)
            checked = [novelty_of(each.stages, pixels, exact) for each, pixels in pairs]
            self.expected[novelty_key(name)] = np.concatenate(checked)
            novelty = np.concatenate([x.novelty for x in found if x.novelty is not None])
            evidence = replace(evidence, novelty=novelty, confidence=sample.task.confidence(logits))
        self._evidence[name] = evidence
        temperatures = tuple(map(self._temperature, logits)) if self._calibrates else None
        return Validated(
            [stage for each in found for stage in each.stages],
            tuple(dict.fromkeys(node for each in found for node in each.fp32_nodes)),
            {"temperatures": temperatures, **self._budgets(logits)},
        )

    def finish(self, folder: Path, manifest: Manifest) -> Manifest:
        manifest = replace(manifest, no_unknown=self._no_unknown, label_thresholds=self._thresholds)
        if not self._samples:
            return manifest
        count, truth = self._samples[0].scenes, self._samples[0].views.truth
        content = pack_evidence(None if truth is None else truth[:count], self._evidence)
        answers = store(folder, VALIDATION, content)
        return replace(manifest, validation=Validation(count, self._plan.roles.unseen, answers))

    def _settle(self, logits: Logits) -> None:
        """What holds for all graphs, by the best one's last exit."""
        sample, unseen = self._samples[-1].views, self._plan.roles.unseen
        count = self._samples[0].scenes
        if sample.truth is None:
            self._calibrates = False
        elif not unseen and sample.task.accuracy(logits[:count], sample.truth[:count]) == 1:
            self._calibrates = False
            log.warning(
                "The model is right on all the calibration scenes, so it may have trained on "
                "them. Its confidence is left as it is, and it may take too many scenes for "
                "unknown. Give `calibration` others, or a folder with train/ and val/ in it."
            )
        if not unseen and (self._calibrates or (sample.truth is None and not self._no_unknown)):
            log.info("The calibration scenes are taken not to have trained the model.")
        self._reference = logits / self._temperature(logits) if self._calibrates else logits
        if self._calibrates and unseen and sample.truth is not None:
            self._thresholds = sample.task.best_thresholds(self._reference, sample.truth)

    def _temperature(self, logits: Logits) -> float:
        sample = self._samples[-1].views
        assert sample.truth is not None
        return fit_temperature(sample.task, logits, sample.truth, self._samples[0].scenes)

    def _budgets(self, logits: Logits) -> dict[str, Any]:
        if len(logits) == 1 or self._reference is None:
            return {}
        sample = self._samples[-1].views
        points = operating_points(logits, self._macs, sample.task)
        budget = auto_budget(logits, self._reference, points, sample, self._samples[0].scenes)
        return {
            "operating_points": points,
            "auto_budget": budget if self._plan.roles.unseen else None,
        }

    def _obstacle(self) -> str | None:
        """Why the bundle can't tell unknown scenes, if it can't."""
        roles = self._plan.roles
        if not self._plan.unknown:
            return "it was exported with `unknown=False`."
        if len(roles.validation) < _LEAST_SCENES:
            return f"that takes {_LEAST_SCENES} scenes that did not train the model. {_MORE}"
        if len(roles.known) < _LEAST_SCENES:
            return f"that takes {_LEAST_SCENES} scenes to learn from. Export with more of them."
        if not all(find_taps(GraphView(stage)) for each in self._best for stage in each):
            return "no layer of the network reads a row of features for each image."
        return None
