"""All that a model's graphs get from the validation set: temperatures, OOD scores, thresholds."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from rsedge_export.calibration.assessment import assess
from rsedge_export.calibration.auto_budget import auto_budget
from rsedge_export.calibration.exit_thresholds import operating_points
from rsedge_export.calibration.ood.feature_hooks import find_feature_hooks
from rsedge_export.calibration.samples import ValidationSamples
from rsedge_export.calibration.temperature import fit_temperature
from rsedge_export.conversion import ConvertedGraph, ConvertedModel, Networks
from rsedge_export.graph.editing import GraphView
from rsedge_export.graph.running import run
from rsedge_export.isolation import name_step
from rsedge_export.options import CalibrationOptions
from rsedge_export.splits import ValidationSplit
from rsedge_runtime.bundle import Logits
from rsedge_runtime.bundle.manifest import OperatingPoint
from rsedge_runtime.bundle.validation import NEEDS_UNSEEN, ValidationAnswers
from rsedge_runtime.imagery.preprocessing import Pixels
from rsedge_runtime.inference.evaluation import calibration_error
from rsedge_runtime.progress import log
from rsedge_runtime.tasks.base import Marks

_LEAST_SCENES = 10


@dataclass(frozen=True, kw_only=True)
class CalibratedGraph:
    converted: ConvertedGraph
    networks: Networks  # with the OOD score as an output, if the model has one
    ood_nodes: tuple[str, ...] = ()  # which compute that
    answers: ValidationAnswers | None = None
    temperatures: tuple[float, ...] | None = None
    calibration_error: float | None = None
    operating_points: tuple[OperatingPoint, ...] = ()
    auto_budget: float | None = None


@dataclass(frozen=True, kw_only=True)
class CalibratedModel:
    converted: ConvertedModel
    graphs: tuple[CalibratedGraph, ...]
    split: ValidationSplit
    no_unknown: str | None  # why it has no OOD score, if it has none
    truth: Marks | None = None  # of the validation set
    label_thresholds: tuple[float, ...] | None = None
    pixels: tuple[Pixels, ...] = ()  # the validation set as each network takes it


def calibrate(
    model: ConvertedModel, split: ValidationSplit, options: CalibrationOptions
) -> CalibratedModel:
    """Scenes that may have trained the model make it look surer and better than it is.

    So they set no miss rate and no budget, and never raise its confidence. They only make `unknown`
    stricter.
    """
    no_unknown = _why_no_ood_score(model, split, options)
    if not split.scenes:
        plain = (CalibratedGraph(converted=x, networks=x.networks) for x in model.graphs)
        return CalibratedModel(
            converted=model,
            graphs=tuple(_with_calibration_error(graph, model) for graph in plain),
            split=split,
            no_unknown=no_unknown,
        )

    name_step("Reading the validation set")
    samples = [
        ValidationSamples.load(split, model.task, model.classes, each, options.unknown)
        for each in model.inputs
    ]
    validator = _Validator(
        model,
        split,
        samples,
        fits_temperature=options.temperature,
        fits_ood_score=no_unknown is None,
    )
    graphs = tuple(_with_calibration_error(validator.fit(x), model) for x in model.graphs)
    if options.temperature and not split.unseen:
        log.info(
            "The calibration scenes may have trained the model, so they raise no confidence, and "
            'set no threshold for `keep` or `budget`. If none did, add `trained_on="none"`.'
        )
    return CalibratedModel(
        converted=model,
        graphs=graphs,
        split=split,
        no_unknown=no_unknown,
        truth=samples[0].views.truth,
        label_thresholds=validator.label_thresholds,
        pixels=tuple(each.views.pixels for each in samples),
    )


class _Validator:
    """It gets the graphs with the highest precision first, since budgets are set against that."""

    def __init__(
        self,
        model: ConvertedModel,
        split: ValidationSplit,
        samples: Sequence[ValidationSamples],
        fits_temperature: bool,
        fits_ood_score: bool,
    ) -> None:
        is_invariant = samples[-1].is_rotation_invariant(model.best[-1])
        self._model = model
        self._is_unseen = split.unseen
        self._scene_count = len(split.scenes)
        self._samples = [each.with_views(is_invariant) for each in samples]
        self._views = self._samples[-1].views
        self._fits_ood_score = fits_ood_score
        self._fits_temperature = (
            fits_temperature
            and self._scene_count >= _LEAST_SCENES
            and self._views.truth is not None
        )
        self._reference: Logits | None = None  # the best graph's last exit, calibrated
        self.label_thresholds: tuple[float, ...] | None = None

    def fit(self, graph: ConvertedGraph) -> CalibratedGraph:
        name_step(f"Running {graph.record.name} on the validation set")
        assessed = [
            assess(stages, samples, self._fits_ood_score, graph.needs_exact_kernels)
            for stages, samples in zip(graph.networks, self._samples, strict=True)
        ]
        logits = np.concatenate([each.logits for each in assessed])
        if self._reference is None:
            is_best = graph.record.name == "fp32" or len(logits) == 1
            best = logits if is_best else run(self._model.best[-1], self._views.pixels)
            self._set_reference(best[-1])

        is_labelled = self._views.truth is not None
        answers = ValidationAnswers(logits[:, : self._scene_count] if is_labelled else None)
        if self._fits_ood_score:
            scores = np.concatenate([x.ood_scores for x in assessed if x.ood_scores is not None])
            answers = replace(
                answers, novelty=scores, confidence=self._model.task.confidence(logits)
            )
        calibrated = CalibratedGraph(
            converted=graph,
            networks=[each.stages for each in assessed],
            ood_nodes=tuple(dict.fromkeys(node for each in assessed for node in each.ood_nodes)),
            answers=answers,
            temperatures=self._temperatures(logits),
        )
        if len(logits) > 1 and self._is_unseen:
            return self._with_budgets(calibrated, logits)
        return calibrated

    def _set_reference(self, logits: Logits) -> None:
        self._reference = logits
        if self._fits_temperature and self._views.truth is not None:
            self._reference = logits / self._temperature(logits)
            if self._is_unseen:
                task = self._model.task
                self.label_thresholds = task.best_thresholds(self._reference, self._views.truth)

    def _temperatures(self, logits: Logits) -> tuple[float, ...] | None:
        """Of each exit, or None if none changes anything."""
        if not self._fits_temperature:
            return None
        temperatures = tuple(map(self._temperature, logits))
        return None if set(temperatures) == {1} else temperatures

    def _temperature(self, logits: Logits) -> float:
        assert self._views.truth is not None
        fitted = fit_temperature(self._model.task, logits, self._views.truth, self._scene_count)
        return fitted if self._is_unseen else max(fitted, 1.0)

    def _with_budgets(self, graph: CalibratedGraph, logits: Logits) -> CalibratedGraph:
        assert self._reference is not None
        task = self._model.task
        points = operating_points(logits, self._model.exit_macs, task)
        calibrated = logits / np.reshape(graph.temperatures or 1, (-1, 1, 1))
        decided = task.with_thresholds(self.label_thresholds).decide(calibrated)
        budget = auto_budget(task, logits, decided, self._reference, points, self._scene_count)
        return replace(graph, operating_points=points, auto_budget=budget)


def _with_calibration_error(graph: CalibratedGraph, model: ConvertedModel) -> CalibratedGraph:
    logits = graph.converted.logits
    if logits is None or model.report.truth is None:
        return graph
    temperature = graph.temperatures[-1] if graph.temperatures else 1.0
    error = calibration_error(model.task, logits / temperature, model.report.truth)
    return replace(graph, calibration_error=error)


def _why_no_ood_score(
    model: ConvertedModel, split: ValidationSplit, options: CalibrationOptions
) -> str | None:
    if not options.unknown:
        return "it was exported with `unknown=False`."
    if len(split.scenes) < _LEAST_SCENES:
        return f"that takes {_LEAST_SCENES} scenes that did not train the model. {NEEDS_UNSEEN}"
    if len(split.known) < _LEAST_SCENES:
        return f"that takes {_LEAST_SCENES} scenes to learn from. Export with more of them."
    if not all(find_feature_hooks(GraphView(stage)) for each in model.best for stage in each):
        return "no layer of the network reads a row of features for each image."
    return None
