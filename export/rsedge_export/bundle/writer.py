"""Measuring finished graphs and writing them as a bundle."""

from collections.abc import Sequence
from pathlib import Path

import onnx

from rsedge_export.bundle.files import serialised, store
from rsedge_export.bundle.self_check import CheckSamples
from rsedge_export.bundle.validation import Validator
from rsedge_export.checks.samples import Samples
from rsedge_export.checks.verification import tolerance
from rsedge_export.graph.editing import Converted
from rsedge_export.graph.running import run
from rsedge_export.graph.stages import split
from rsedge_runtime import Preprocessing
from rsedge_runtime.bundle import Logits
from rsedge_runtime.bundle.manifest import (
    Calibration,
    Graph,
    Manifest,
    StoredFile,
    Verification,
)
from rsedge_runtime.inference.evaluation import calibration_error


class BundleWriter:
    """`source` and `fp32` are the logits of the network and its graph on the report sample."""

    def __init__(
        self,
        folder: Path,
        classes: Sequence[str],
        preprocessing: Preprocessing,
        samples: Samples,
        macs: tuple[int, ...],
        source: Logits,
        fp32: Logits,
        validator: Validator,
    ) -> None:
        self._folder, self._classes, self._preprocessing = folder, tuple(classes), preprocessing
        self._sample, self._source, self._fp32 = samples.for_report, source, fp32
        self._samples, self._macs, self._validator = samples, macs, validator
        self._graphs: list[Graph] = []
        self._has_scenes = self._sample is not samples.probes
        scenes = self._sample.pixels if self._has_scenes else None
        self._checks = CheckSamples([preprocessing], [scenes])

    def add(self, precision: str, target: str, converted: Converted) -> None:
        name, sample = precision if target == "any" else f"{precision}-{target}", self._sample
        stages = split(converted.model, target, self._samples.for_checks)
        if precision == "fp32":
            logits, reference = self._fp32, self._source
        else:
            logits, reference = run(stages, sample.pixels, label=name), self._fp32
        validated = self._validator.add(name, [stages])
        self._checks.record(name, [validated.stages])
        calibrated = logits[-1] / validated.last_temperature
        files = [f"{name}.stage{n + 1}" for n in range(len(stages))] if stages[1:] else [name]
        self._graphs.append(
            Graph(
                name=name,
                precision=precision,
                target=target,
                stages=tuple(map(self._store_graph, files, validated.stages)),
                float_layers=converted.float_layers,
                fp32_layers=converted.fp32_layers + validated.fp32_nodes * (precision != "fp32"),
                agreement=sample.agreement(logits[-1], reference[-1]),
                accuracy=sample.accuracy(logits[-1]),
                calibration_error=self._calibration_error(calibrated),
                tolerance=tolerance(logits, self._fp32) if self._has_scenes else 0.0,
                mean_average_precision=sample.mean_average_precision(logits[-1]),
                reduced_range=target == "cpu" or None,
                **{"operating_points": (), **validated.fields},
            )
        )

    def finish(self, model: str, calibration: Calibration | None) -> Manifest:
        sample = self._sample
        checks, graphs = self._checks.store(self._folder, self._graphs)
        manifest = Manifest(
            model=model,
            classes=self._classes,
            preprocessing=self._preprocessing,
            exit_macs=self._macs,
            graphs=graphs,
            checks=checks,
            generated_checks=True,
            verification=Verification(
                sample.part,
                len(sample),
                sample.accuracy(self._source[-1]),
                sample.mean_average_precision(self._source[-1]),
            ),
            calibration=calibration,
            task=sample.task.name,
        )
        return self._validator.finish(self._folder, manifest)

    def _calibration_error(self, logits: Logits) -> float | None:
        truth = self._sample.truth
        return None if truth is None else calibration_error(self._sample.task, logits, truth)

    def _store_graph(self, name: str, model: onnx.ModelProto) -> StoredFile:
        described = self._classes, self._preprocessing, self._sample.task.name
        return store(self._folder, f"{name}.onnx", serialised(model, *described))
