"""From a model of any kind to a checked bundle."""

import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
from torch import nn

from rsedge_export.bundle.resizer import add_resizer
from rsedge_export.bundle.validation import NO_PLAN, ValidationPlan
from rsedge_export.bundling import Model, Targets, write_bundle
from rsedge_export.cascading import First, Second
from rsedge_export.checks.confirmation import (
    confirm_guesses,
    labelled_sample,
    refuse_slips,
    sample_of_folders,
)
from rsedge_export.checks.diagnosis import Candidate
from rsedge_export.checks.samples import load_samples, require_scenes
from rsedge_export.checks.verification import check_logits
from rsedge_export.description.classes import choose_classes, class_folders
from rsedge_export.description.data import described, gather, trained_part
from rsedge_export.description.inputs import InputEvidence
from rsedge_export.description.model_config import ModelConfig
from rsedge_export.description.outputs import SCORES
from rsedge_export.description.reading import SceneReader
from rsedge_export.errors import ExportError
from rsedge_export.isolation import isolated
from rsedge_export.sources import open_source
from rsedge_export.sources.base import ModelRequest, Source
from rsedge_export.sources.pytorch.scores import giving_logits
from rsedge_export.splits import validation_split, without_trained_tests
from rsedge_runtime import Preprocessing, RsedgeError, arguments
from rsedge_runtime.bundle import BUNDLE
from rsedge_runtime.bundle.manifest import CALIBRATION_METHODS, PRECISIONS, Manifest, precision_list
from rsedge_runtime.datasets import Data, Dataset, files_of
from rsedge_runtime.errors import join_names
from rsedge_runtime.imagery.preprocessing import nodata_value
from rsedge_runtime.imagery.transforms.frames import frame_size_for
from rsedge_runtime.options import ReadOptions
from rsedge_runtime.progress import log


def export(
    network: nn.Module | str | os.PathLike[str],
    output: str | os.PathLike[str],
    *,
    classes: Sequence[str] | str | os.PathLike[str] | None = None,
    preprocessing: Preprocessing | None = None,
    precisions: Sequence[str] = PRECISIONS,
    calibration: str | os.PathLike[str] | Dataset | None = None,
    test: str | os.PathLike[str] | Dataset | None = None,
    max_drop: float = 1.0,
    calibration_method: str = CALIBRATION_METHODS[0],
    calibration_images: int = 128,
    name: str | None = None,
    overwrite: bool = False,
    model: str | Callable[..., nn.Module] | None = None,
    options: Mapping[str, Any] | None = None,
    key: str | None = None,
    task: str | None = None,
    image_size: int | Sequence[int] | None = None,
    crop: float | None = None,
    interpolation: str | None = None,
    bgr: bool | None = None,
    mean: Sequence[float] | None = None,
    std: Sequence[float] | None = None,
    scale: float | None = None,
    pixel_type: str | None = None,
    diagnose: bool = True,
    images: str | os.PathLike[str] | None = None,
    columns: Sequence[str] | None = None,
    nodata: float | None = None,
    scaled: bool | None = None,
    stack: bool = False,
    first: nn.Module | str | os.PathLike[str] | Mapping[str, Any] | None = None,
    frame_size: Sequence[int] | None = None,
    trained_on: str | os.PathLike[str] | Dataset | None = None,
    temperature: bool = True,
    unknown: bool = True,
    bands: Sequence[int] | None = None,
    value_range: Sequence[float] | None = None,
    crop_mode: str | None = None,
    head: str | None = None,
    scores: str | None = None,
) -> Manifest:
    """Write a bundle of checked ONNX graphs, as `rsedge export` does.

    What is left out is read from the model, and what is given has the last word. What neither says
    is guessed only if labelled scenes bear the guess out.

    Args:
        network: A module that takes normalised NCHW floats, which is left as it is; the path of a
            checkpoint, a hub folder, or an ONNX, TorchScript or .pt2 file; or "hf:OWNER/NAME".
        output: The bundle folder to write.
        classes: Their names, in the order of the logits: a list, "a,b,c", a text or JSON file, or
            the folder of class folders that it was trained on, whose scenes can test a guess.
        preprocessing: All that the network expects of its input, in place of what the model says.
        precisions: Some of "fp32", "fp16" and "int8".
        calibration: Scenes, labelled or not, that calibrate and validate INT8: a folder, an
            archive, a table or a `Dataset`. Those that are known not to have trained the model also
            calibrate its confidence, and set the thresholds of `unknown`, `keep` and the exits.
        test: Scenes that measure the finished graphs, and set no range or threshold.
        max_drop: The points of accuracy, or of a multi-label model's mAP, that INT8 may lose.
        calibration_method: "minmax", "percentile" or "entropy".
        calibration_images: How many scenes calibrate INT8.
        name: The model's name in the bundle. By default, its network's or its file's.
        overwrite: Replace the bundle if it exists.
        model: The network that a checkpoint's weights belong to: a name of timm or torchvision, a
            module, or a function that builds one for a number of logits. "timm:NAME.TAG" and
            "torchvision:NAME.TAG" also say that it has the preprocessing of those weights.
        options: For building `model`.
        key: Which of a checkpoint's networks, or of a graph's outputs, to take.
        task: "single-label", "binary" or "multi-label".
        image_size: The input's side, or its height and width.
        crop: The share of the resized image's side that a centre crop keeps, such as 0.875; or
            False to stretch the whole image.
        interpolation: The resize filter, as in `Preprocessing.resize`.
        bgr: Whether the network takes blue first.
        mean: One value for all bands, or one for each in the network's order.
        std: Each band's standard deviation.
        scale: The value of white before `mean` and `std` are applied: 1 by default, or 255. Given
            alone, there is no other normalisation.
        pixel_type: "uint16", "int16" or "float32", with `mean` and `std` in those units.
        diagnose: If the accuracy on labelled scenes is poor, test for common mistakes in the order
            of the classes and the preprocessing, and raise if one explains it. False insists on
            the arguments as they are. A guess is tested in any case.
        images: The folder or archive in which the images of a table lie.
        columns: The names or numbers of a table's columns of paths and of labels.
        nodata: A value that stands for no data in its images. The bundle keeps it.
        scaled: It takes values with their file's scale and offset applied. The bundle keeps that.
        stack: Each scene of `calibration` and `test` is a folder of its bands.
        first: A small model that answers the easy images, as the first stage of a cascade: a
            bundle, a `network` that describes itself, or a dict of this function's arguments for
            it, such as its `trained_on`. `calibration` must have a validation set that neither
            model trained on.
        frame_size: The height and width of a camera's frames, which a GPU is to resize itself.
        trained_on: The scenes that trained the model, or "none" if no scene of `calibration` did.
            By default, the training set of a `calibration` that comes split.
        temperature: Calibrate the confidence, if there are labelled scenes for that.
        unknown: Add the score for unknown scenes, if there are scenes for that.
        bands: For a model of colour pictures, the bands of the scenes that are red, green and
            blue, counted from 1, as in `Classifier`. The bundle doesn't keep them.
        value_range: The values that are black and white, in scenes of more than 8 bits.
        crop_mode: What is resized before the `crop`, as in `Preprocessing.crop_mode`.
        head: A state dict's classifier that fine-tuning has moved, such as "fc.1". It confirms
            that the layers beside it are dropout.
        scores: "logits" or "probabilities": what a network gives whose last step doesn't show it.

    Returns:
        The bundle's manifest, with each graph's size and accuracy.

    Raises:
        ExportError: The model can't be read or converted, leaves open something that is not given,
            has a slip in its description, a graph fails a check, or INT8 loses too much.
        RsedgeError: The data or an argument is wrong, or the output exists or holds an input.

    Example:
        >>> from rsedge import load_checkpoint
        >>> found = load_checkpoint("run/model.safetensors")
        >>> manifest = export(
        ...     found.network,
        ...     "new-bundle",
        ...     classes=found.classes,
        ...     preprocessing=found.preprocessing,
        ...     precisions=["fp32", "fp16"],
        ...     test="scenes",
        ... )
        >>> [(graph.name, graph.accuracy) for graph in manifest.graphs]
        [('fp32', 1.0), ('fp16', 1.0)]
    """
    with _as_export_error():
        targets = _targets(precisions, calibration_method, max_drop)
        calibration_images = arguments.integer("calibration_images", calibration_images)
        name = arguments.optional(arguments.text, "name", name)
        key = arguments.optional(arguments.text, "key", key)
        head = arguments.optional(arguments.text, "head", head)
        if scores not in (None, *SCORES):
            raise arguments.wrong("scores", scores, f"Use {join_names(SCORES)}.")
        rendering = ReadOptions(bands=bands, value_range=value_range)
        arguments.optional(arguments.instance, "preprocessing", preprocessing, Preprocessing)
        arguments.optional(arguments.instance, "options", options, Mapping)
        if not (model is None or callable(model)):
            model = arguments.text("model", model)
        pixels = {"mean": mean, "std": std, "scale": scale, "pixel_type": pixel_type, "bgr": bgr}
        framing = {"interpolation": interpolation, "crop_mode": crop_mode}
        given = ModelConfig.checked(image_size, crop, task=task, **pixels, **framing)
        given = replace(given, nodata=nodata_value(nodata), scaled=scaled)
    sets = {"calibration": calibration, "test": test, "trained_on": trained_on}
    calibration, test, trained_on = described(sets, images, columns, stack)
    reader = SceneReader.of(rendering, (calibration, test, trained_on))
    files = [x for x in (network, classes) if isinstance(x, (str, os.PathLike)) and _is_file(x)]
    shared: dict[str, Any] = {
        "precisions": targets.precisions,
        "calibration_method": calibration_method,
        "max_drop": max_drop,
        "calibration_images": calibration_images,
        "bands": bands,
        "value_range": value_range,
    }
    small = None if first is None else First(first, shared, one_split=trained_on is None)
    inputs = chain(
        files, small.files if small else (), *map(files_of, (calibration, test, trained_on))
    )
    with BUNDLE.create(arguments.path("output", output), overwrite, inputs) as folder:
        with _as_export_error():
            source = open_source(ModelRequest(network, model, options or {}, key, head))
            names, order = choose_classes(classes, source.said.over(source.usual), not diagnose)
            evidence = _evidence(source, preprocessing, given)
            preprocessing = evidence.preprocessing()
            frame = frame_size_for(preprocessing, frame_size)

        log.info("Converting the network.")
        converted, chosen = giving_logits(
            source.network(preprocessing, names),
            preprocessing,
            names,
            task=given.task or source.said.task,
            scores=scores,
        )
        listed = gather(chosen, names, calibration, None)
        dataset, trained = gather(chosen, names, listed, test), trained_part(listed, calibration)
        if trained_on is not None:
            trained = gather(chosen, names, trained_on, None).train
        dataset = without_trained_tests(dataset, trained)
        plan = ValidationPlan(
            validation_split(dataset, trained), bool(temperature), bool(unknown), reader
        )
        samples = load_samples(dataset, chosen, names, preprocessing, calibration_images, reader)
        if "int8" in targets.precisions and not (samples.calibration and samples.held_out):
            require_scenes(samples)
        checks, report = samples.for_checks, samples.for_report.pixels
        answers = converted.logits(np.concatenate([checks, report]))
        checked, reported = np.split(answers, [len(checks)], axis=1)
        check_logits(checked)
        guesses = [each for each in (evidence.guess(), order, *converted.guesses) if each]
        if guesses or diagnose:
            labelled = labelled_sample(samples, reported, converted.logits)
            if guesses and labelled is None and (folders := class_folders(classes)):
                data = Data.of(folders, stack=stack)
                if sample := sample_of_folders(data, chosen, names, preprocessing, reader):
                    labelled = sample, converted.logits(sample.pixels)[-1]
            if labelled:
                candidate = Candidate(
                    converted.graph, names, evidence, source.settle, converted.variants
                )
                refuse_slips(candidate, *labelled, reader, guesses)
            confirm_guesses(guesses, labelled)
        found = Model(name or source.name, names, preprocessing, converted.graph, checked, reported)

        def write(to: Path, plan: ValidationPlan = NO_PLAN) -> Manifest:
            return isolated(
                "Checking FP32",
                partial(write_bundle, to, found, samples, targets, plan),
            )

        if small is None:
            manifest = write(folder, plan)
        else:
            read = partial(gather, chosen, names, test=None)
            manifest = small.export(
                folder, Second(names, preprocessing, dataset, plan, write), export, read
            )
        if frame is None:
            return manifest
        return isolated("Adding the resize", partial(add_resizer, folder, manifest, frame))


def _evidence(source: Source, stated: Preprocessing | None, given: ModelConfig) -> InputEvidence:
    if stated is None:
        return InputEvidence(
            source.settle(given), source.said, source.usual, source.is_preset_named
        )
    whole = ModelConfig.of(stated)
    if source.settle(ModelConfig(mean=stated.mean, std=stated.std, crop=whole.crop)).mean is None:
        whole = replace(whole, mean=source.said.mean, std=source.said.std)
    return InputEvidence(given, whole, ModelConfig())


@contextmanager
def _as_export_error() -> Iterator[None]:
    try:
        yield
    except ExportError:
        raise
    except RsedgeError as error:
        raise ExportError(str(error)) from error


def _targets(precisions: object, method: str, max_drop: object) -> Targets:
    listed = precision_list("precisions", precisions)
    if not listed or not set(listed) <= set(PRECISIONS):
        raise ExportError(f"`precisions` is {listed!r}. List some of {join_names(PRECISIONS)}.")
    if method not in CALIBRATION_METHODS:
        raise ExportError(
            f"There is no calibration method {method!r}. Use {join_names(CALIBRATION_METHODS)}."
        )
    limit = arguments.number("max_drop", max_drop, lambda x: x >= 0, "0 or more points")
    return Targets(listed, method, limit)


def _is_file(name: str | os.PathLike[str]) -> bool:
    return os.path.isfile(name)  # noqa: PTH113  # it may be too long for one
