"""Measuring finished graphs and writing them as a bundle."""

import json
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path

import onnx

from rsedge_export.graphs import Converted
from rsedge_export.running import run
from rsedge_export.samples import Samples
from rsedge_export.verification import agreement, tolerance
from rsedge_runtime import Preprocessing, __version__
from rsedge_runtime.bundle import CHECKS, MANIFEST, Logits, pack_check_samples
from rsedge_runtime.manifest import Calibration, Graph, Manifest, StoredFile, Verification

_CHECK_SAMPLES = 4


class BundleWriter:
    """`source` and `fp32` are the logits of the network and its FP32 graph on the report sample."""

    def __init__(
        self,
        folder: Path,
        classes: Sequence[str],
        preprocessing: Preprocessing,
        samples: Samples,
        source: Logits,
        fp32: Logits,
    ) -> None:
        self._folder, self._classes, self._preprocessing = folder, tuple(classes), preprocessing
        self._sample, self._source, self._fp32 = samples.for_report, source, fp32
        self._graphs: list[Graph] = []
        self._expected: dict[str, Logits] = {}

    def add(self, precision: str, target: str, converted: Converted) -> None:
        name, model = precision if target == "any" else f"{precision}-{target}", converted.model
        self._describe(model)
        onnx.checker.check_model(model, full_check=True)
        if precision == "fp32":
            logits, reference = self._fp32, self._source
        else:
            logits, reference = run(model, self._sample.pixels, label=name), self._fp32
        self._expected[name] = logits[:_CHECK_SAMPLES]
        self._graphs.append(
            Graph(
                name=name,
                precision=precision,
                target=target,
                stages=(self._store(f"{name}.onnx", model.SerializeToString()),),
                float_layers=converted.float_layers,
                agreement=agreement(logits, reference),
                accuracy=self._sample.accuracy(logits),
                tolerance=tolerance(logits, self._fp32),
            )
        )

    def finish(self, model: str, calibration: Calibration | None) -> Manifest:
        sample = self._sample
        checks = pack_check_samples(sample.pixels[:_CHECK_SAMPLES], self._expected)
        manifest = Manifest(
            model=model,
            classes=self._classes,
            preprocessing=self._preprocessing,
            graphs=tuple(self._graphs),
            checks=self._store(CHECKS, checks),
            verification=Verification(sample.part, len(sample), sample.accuracy(self._source)),
            calibration=calibration,
        )
        (self._folder / MANIFEST).write_text(manifest.to_json() + "\n", encoding="utf-8")
        return manifest

    def _describe(self, model: onnx.ModelProto) -> None:
        """Put into the graph what a program needs that has this file alone."""
        model.producer_name, model.producer_version = "rsedge", __version__
        properties = {"classes": self._classes, "preprocessing": asdict(self._preprocessing)}
        onnx.helper.set_model_props(
            model, {key: json.dumps(value, ensure_ascii=False) for key, value in properties.items()}
        )

    def _store(self, name: str, content: bytes) -> StoredFile:
        (self._folder / name).write_bytes(content)
        return StoredFile.of(name, content)
