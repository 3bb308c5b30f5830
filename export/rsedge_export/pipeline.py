"""From a PyTorch network to a checked bundle."""

import math
import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from torch import nn

from rsedge_export.errors import ExportError
from rsedge_export.fp16 import to_fp16
from rsedge_export.graphs import Converted
from rsedge_export.int8.search import quantise
from rsedge_export.running import observe, run
from rsedge_export.samples import load_samples, require_scenes
from rsedge_export.tracing import PixelNetwork, trace
from rsedge_export.verification import check_fp16, check_fp32, points
from rsedge_export.writing import BundleWriter
from rsedge_runtime import Preprocessing
from rsedge_runtime.bundle import BUNDLE
from rsedge_runtime.datasets import Dataset, read_dataset
from rsedge_runtime.errors import listing
from rsedge_runtime.manifest import CALIBRATION_METHODS, PRECISIONS, Calibration, Manifest
from rsedge_runtime.progress import log

Data = str | os.PathLike[str] | Dataset


def export(
    network: nn.Module,
    output: str | os.PathLike[str],
    *,
    classes: Sequence[str],
    preprocessing: Preprocessing,
    precisions: Sequence[str] = PRECISIONS,
    calibration: Data | None = None,
    test: Data | None = None,
    max_drop: float = 1.0,
    calibration_method: str = CALIBRATION_METHODS[0],
    calibration_images: int = 128,
    name: str | None = None,
    overwrite: bool = False,
) -> Manifest:
    """Write the bundle `output`, as `rsedge export` does, and return its manifest.

    `network` takes normalised NCHW floats and gives a logit for each of `classes`; it is left as it
    is. `calibration` and `test` are `DATA`. The test images are measured and decide nothing.
    """
    _check_arguments(classes, precisions, max_drop, calibration_method, calibration_images)
    with BUNDLE.create(Path(output), overwrite) as folder:
        samples = load_samples(
            _gather(calibration, test), classes, preprocessing, calibration_images
        )
        scenes = require_scenes(samples) if "int8" in precisions else None

        log.info("Tracing the network.")
        source = PixelNetwork(network, preprocessing)
        fp32 = trace(source, preprocessing.shape, len(classes))
        checks, report = samples.for_checks, samples.for_report.pixels
        check_fp32(fp32, checks, source.logits(checks))
        logits = source.logits(report), run(fp32, report, label="fp32")
        writer = BundleWriter(folder, classes, preprocessing, samples, *logits)
        if "fp32" in precisions:
            writer.add("fp32", "any", Converted(fp32, ()))

        if "fp16" in precisions:
            log.info("Converting to FP16.")
            observed = [checks, *([samples.calibration.pixels] if samples.calibration else [])]
            fp16 = to_fp16(fp32, observe(fp32, np.concatenate(observed)))
            check_fp16(fp16.model, checks, run(fp32, checks))
            writer.add("fp16", "any", fp16)

        record = None
        if scenes is not None:
            sizes = len(scenes[0]), len(scenes[1])
            log.info("Calibrating INT8 on %d images, and judging it on %d others.", *sizes)
            for target, int8 in quantise(fp32, *scenes, calibration_method, max_drop):
                writer.add("int8", target, int8)
            judged_by = "agreement" if scenes[1].targets is None else "accuracy"
            record = Calibration(calibration_method, *sizes, judged_by, max_drop)
        manifest = writer.finish(name or type(network).__name__, record)
    _warn_of_test_loss(manifest, max_drop)
    return manifest


def _check_arguments(
    classes: Sequence[str], precisions: Sequence[str], max_drop: float, method: str, images: int
) -> None:
    named = not isinstance(classes, str) and all(isinstance(name, str) for name in classes)
    if not named or len(classes) < 2 or len(set(classes)) < len(classes):
        raise ExportError("classes must be a list of two or more different names, in logit order.")
    if not precisions or not set(precisions) <= set(PRECISIONS):
        raise ExportError(f"precisions is {precisions!r}. List some of {listing(PRECISIONS)}.")
    if not 0 <= max_drop < math.inf:
        raise ExportError(f"--max-drop is {max_drop}. Give 0 or more points of accuracy.")
    if method not in CALIBRATION_METHODS:
        raise ExportError(
            f"There is no calibration method {method!r}. Use {listing(CALIBRATION_METHODS)}."
        )
    if images < 1:
        raise ExportError(f"--calibration-images is {images}. Give 1 or more.")


def _gather(calibration: Data | None, test: Data | None) -> Dataset:
    def read(data: Data) -> Dataset:
        return data if isinstance(data, Dataset) else read_dataset(data, allow_unlabelled=True)

    dataset = Dataset() if calibration is None else read(calibration)
    return dataset if test is None else replace(dataset, test=read(test).for_evaluation)


def _warn_of_test_loss(manifest: Manifest, max_drop: float) -> None:
    before = manifest.verification.source_accuracy
    for graph in manifest.graphs:
        if before is None or graph.accuracy is None:
            continue
        if (loss := points(before, graph.accuracy)) > max_drop:
            log.warning(
                "%s loses %.1f points on the %s images, more than --max-drop. Use a higher "
                "precision, or export with --calibration scenes that the network has not seen.",
                *(graph.name, loss, manifest.verification.part),
            )
