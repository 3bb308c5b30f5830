"""Loading a model, and confirming its description. This is all of export that needs PyTorch."""

from dataclasses import dataclass, replace

import numpy as np
from onnx import ModelProto

from rsedge_export.checks.confirmation import (
    confirm_guesses,
    labelled_sample,
    refuse_mistakes,
    sample_of_folders,
)
from rsedge_export.checks.diagnosis import Candidate
from rsedge_export.checks.samples import Samples, load_samples, require_scenes
from rsedge_export.checks.verification import check_logits
from rsedge_export.description.classes import choose_classes, class_folders
from rsedge_export.description.guesses import Guess
from rsedge_export.description.imagery import with_imagery
from rsedge_export.description.inputs import InputEvidence
from rsedge_export.description.model_config import ModelConfig
from rsedge_export.errors import as_export_error
from rsedge_export.options import ExportOptions
from rsedge_export.sources import open_source
from rsedge_export.sources.base import ModelRequest, Network, NetworkArgument, Source
from rsedge_export.sources.pytorch.scores import giving_logits
from rsedge_export.splits import Split
from rsedge_runtime import Preprocessing
from rsedge_runtime.bundle import Logits
from rsedge_runtime.datasets import Data
from rsedge_runtime.options import DataOptions
from rsedge_runtime.progress import log
from rsedge_runtime.tasks import Task


@dataclass(frozen=True, kw_only=True)
class DescribedModel:
    """What the user and the file say of a model. Nothing slow has been done for it."""

    name: str
    source: Source
    classes: tuple[str, ...]
    guessed_order: Guess | None  # of the classes
    evidence: InputEvidence
    preprocessing: Preprocessing


@dataclass(frozen=True, kw_only=True)
class LoadedModel(DescribedModel):
    network: Network
    task: Task


@dataclass(frozen=True, kw_only=True)
class Reference:
    """The FP32 graph, with the images and the answers against which all graphs are checked."""

    name: str
    classes: tuple[str, ...]
    preprocessing: Preprocessing
    graph: ModelProto
    samples: Samples
    check_logits: Logits  # the source's own, for `Samples.for_checks`
    report_logits: Logits  # and for `Samples.for_report`


def describe(network: NetworkArgument, options: ExportOptions) -> DescribedModel:
    request = ModelRequest(
        network=network,
        model=options.model.model,
        options=options.model.options or {},
        key=options.model.key,
        head=options.model.head,
    )
    with as_export_error():
        source = open_source(request)
        classes, guessed_order = choose_classes(
            options.model.classes,
            source.metadata.over(source.defaults),
            insisting=not options.model.diagnose,
        )
        evidence = _evidence(source, options)
        preprocessing = with_imagery(evidence.preprocessing(), options)
        # Diagnosis makes its variants from the evidence, and they must read the same values.
        values = ModelConfig(
            nodata=preprocessing.nodata,
            scaled=preprocessing.scaled,
            imagery=preprocessing.imagery,
            keep_clouds=preprocessing.keep_clouds,
        )
        evidence = replace(evidence, metadata=values.over(evidence.metadata))
        return DescribedModel(
            name=options.bundle.name or source.name,
            source=source,
            classes=classes,
            guessed_order=guessed_order,
            evidence=evidence,
            preprocessing=preprocessing,
        )


def load(model: DescribedModel, options: ExportOptions) -> LoadedModel:
    log.info("Converting the network.")
    network, task = giving_logits(
        model.source.network(model.preprocessing, model.classes),
        model.preprocessing,
        model.classes,
        task=options.model.task or model.source.metadata.task,
        scores=options.model.scores,
    )
    return LoadedModel(**vars(model), network=network, task=task)


def confirm(model: LoadedModel, split: Split, options: ExportOptions) -> Reference:
    """Run the source on its scenes, and raise if they contradict its description."""
    samples = load_samples(split, model.task, model.classes, model.preprocessing)
    if "int8" in options.precision.precisions and not (samples.calibration and samples.held_out):
        require_scenes(samples)
    checks = samples.for_checks
    answers = model.network.logits(np.concatenate([checks, samples.for_report.pixels]))
    reference = Reference(
        name=model.name,
        classes=model.classes,
        preprocessing=model.preprocessing,
        graph=model.network.graph,
        samples=samples,
        check_logits=answers[:, : len(checks)],
        report_logits=answers[:, len(checks) :],
    )
    check_logits(reference.check_logits)
    _diagnose(model, reference, split, options)
    return reference


def _diagnose(
    model: LoadedModel, reference: Reference, split: Split, options: ExportOptions
) -> None:
    network = model.network
    guesses = [x for x in (model.evidence.guess(), model.guessed_order, *network.guesses) if x]
    if not (guesses or options.model.diagnose):
        return
    labelled = labelled_sample(reference.samples, reference.report_logits, network.logits)
    if guesses and labelled is None and (folders := class_folders(options.model.classes)):
        data = Data.at(folders, DataOptions(stack=options.data.stack))
        sample = sample_of_folders(
            data, model.task, model.classes, model.preprocessing, split.reader
        )
        if sample:
            labelled = sample, network.logits(sample.pixels)[-1]
    if labelled:
        sample, logits = labelled
        candidate = Candidate(
            graph=network.graph,
            classes=model.classes,
            evidence=model.evidence,
            adapt_overrides=model.source.adapt_overrides,
            variants=network.variants,
        )
        refuse_mistakes(candidate, sample, logits, split.reader, guesses)
    confirm_guesses(guesses, labelled)


def _evidence(source: Source, options: ExportOptions) -> InputEvidence:
    overrides = ModelConfig.of_options(options)
    if (stated := options.input.preprocessing) is None:
        return InputEvidence(
            overrides=source.adapt_overrides(overrides),
            metadata=source.metadata,
            defaults=source.defaults,
            is_preset_named=source.is_preset_named,
        )
    whole = ModelConfig.of(stated)
    normalisation = ModelConfig(mean=stated.mean, std=stated.std, crop=whole.crop)
    if source.adapt_overrides(normalisation).mean is None:  # the graph has its own
        whole = replace(whole, mean=source.metadata.mean, std=source.metadata.std)
    return InputEvidence(overrides=overrides, metadata=whole, defaults=ModelConfig())
