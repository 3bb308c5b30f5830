"""Exporting what rsedge trained: a run gives export its network and its split of scenes."""

import math
import os
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rsedge.checkpoint import is_described, load_checkpoint
from rsedge.models import REGISTRY
from rsedge.runs import CHECKPOINT, FIRST, METRICS, RUN, checkpoint_path, model_labelled, read_split
from rsedge.training.metrics import Metrics, Search
from rsedge_export.description.reading import RunSplit
from rsedge_export.errors import ExportError
from rsedge_export.options import (
    EXPORT_GROUPS,
    CascadeOptions,
    ExportOptions,
    InputOptions,
    ModelOptions,
    SceneOptions,
)
from rsedge_export.pipeline import export_network
from rsedge_export.sources.base import NetworkArgument
from rsedge_runtime import RsedgeError, arguments
from rsedge_runtime.bundle import BUNDLE
from rsedge_runtime.bundle.manifest import Manifest
from rsedge_runtime.datasets import Dataset
from rsedge_runtime.option_groups import takes
from rsedge_runtime.progress import log
from rsedge_runtime.storage.outputs.inventories import read_record

if TYPE_CHECKING:
    from typing_extensions import Unpack

    from rsedge._keywords import ExportRunKeywords


_FLOAT_SHOWS = 1.02  # a graph so much larger than expected has layers in float


class DescribedTwiceError(ExportError):
    """Options describe a checkpoint that describes itself."""


@takes(*EXPORT_GROUPS)
def export_run(
    run: str | os.PathLike[str],
    output: str | os.PathLike[str],
    *,
    overwrite: bool = False,
    **keywords: "Unpack[ExportRunKeywords]",
) -> Manifest:
    """Export a run to a bundle, as `rsedge export` does. It builds no TensorRT engines.

    The run's own scenes calibrate and test the graphs, unless others are given. If a search chose a
    cascade, the bundle is that cascade, and runs at the budget that meets the limit.

    Args:
        run: A run's folder or its checkpoint, or the path of any other model that export takes.
        output: The bundle folder to write.
        overwrite: Replace the bundle if it exists.

    Returns:
        The bundle's manifest, with each graph's size and accuracy.

    Raises:
        ExportError: The model can't be converted, a graph fails a check, or INT8 loses too much.
        RsedgeError: The run, its images or an argument is wrong, or the output exists.

    Example:
        >>> manifest = export_run("run", "bundle-of-run", precisions=["fp32"])
        >>> manifest.classes, manifest.verification.part
        (('desert', 'forest', 'river'), 'test')
    """
    options = ExportOptions.among(keywords)
    return export_path(
        arguments.path("run", run), arguments.path("output", output), options, overwrite
    )


def export_path(path: Path, output: Path, options: ExportOptions, overwrite: bool) -> Manifest:
    BUNDLE.check(output, overwrite)
    network: NetworkArgument = path
    search = _search_of(path)
    if search is not None:
        options = replace(options, cascade=_as_searched(path, search, options.cascade))
    if _is_own(path):
        _refuse_description(checkpoint_path(path), options)
        own = _checkpoint_arguments(path)
        network = own["network"]
        options = replace(
            options,
            model=ModelOptions.among(own),
            input=InputOptions.among(own),
            bundle=replace(options.bundle, name=options.bundle.name or own["name"]),
        )
    else:
        options = replace(options, model=_with_built_in_network(options.model))
    options = replace(
        options,
        cascade=_with_first_run(options.cascade),
        scenes=_with_run_scenes(checkpoint_path(path).parent, options),
    )
    manifest = export_network(network, output, options, overwrite)
    if search is not None:
        _check_limits(manifest, search)
    return manifest


def _search_of(run: Path) -> Search | None:
    """A run's checkpoint, if that is named, is one network like any other."""
    if RUN.matches(run) and read_record(run / METRICS).get("search"):
        return Metrics.read(run).search
    return None


def _as_searched(run: Path, search: Search, given: CascadeOptions) -> CascadeOptions:
    if search.chosen.budget is None or given.first is not None:
        return given
    if not RUN.matches(run / FIRST):
        raise RsedgeError(
            f"{run} is a cascade, and its first network {run / FIRST} is missing. Restore it, or "
            f"export {run / CHECKPOINT} for the large network alone."
        )
    budget = given.default_budget or search.chosen.budget
    return replace(given, first=run / FIRST, default_budget=budget)


def _check_limits(manifest: Manifest, search: Search) -> None:
    """The search counted on INT8 in every layer that can have it."""
    graph = next((each for each in manifest.graphs if each.target == "cpu"), None)
    if graph is None or graph.excess_loss:
        log.warning("The run's limits were for INT8 on a CPU, which this bundle won't run.")
    elif graph.size > 1e6 * min(_FLOAT_SHOWS * search.chosen.mb, search.max_mb or math.inf):
        log.warning(
            "%s has %.2f MB, where the search expected %.2f, so it may miss the run's limits. If "
            "it keeps layers in float, a higher `max_drop` avoids that.",
            graph.name,
            graph.size / 1e6,
            search.chosen.mb,
        )


def _is_own(path: Path) -> bool:
    """A run's checkpoint counts even if it is damaged, so that it is not taken for another kind."""
    checkpoint = checkpoint_path(path)
    folder = checkpoint.parent
    return is_described(checkpoint) or (
        RUN.matches(folder)
        and path in (folder, folder / CHECKPOINT)
        and not (folder / "config.json").exists()
    )


def _refuse_description(checkpoint: Path, options: ExportOptions) -> None:
    describing = options.model.keywords() | options.input.keywords()
    del describing["diagnose"]
    if given := [f"`{name}`" for name, value in describing.items() if value is not None]:
        raise DescribedTwiceError(
            f"{checkpoint} describes its own network, classes and input. "
            f"Leave out {', '.join(given)}."
        )


def _checkpoint_arguments(path: Path) -> dict[str, Any]:
    """Those of `export`, for a checkpoint that rsedge wrote."""
    checkpoint = load_checkpoint(checkpoint_path(path))
    return {
        "network": checkpoint.network,
        "name": checkpoint.model,
        "classes": checkpoint.classes,
        "preprocessing": checkpoint.preprocessing,
        "task": checkpoint.task,
        "diagnose": False,
    }


def _with_built_in_network(options: ModelOptions) -> ModelOptions:
    """Export knows no network by name, so it is given the way to build one of rsedge's."""
    if not isinstance(options.model, str) or options.model not in REGISTRY:
        return options
    spec = REGISTRY[options.model]
    build = partial(spec.create)
    build.__name__ = spec.name  # type: ignore[attr-defined]
    return replace(options, model=build)


def _with_first_run(cascade: CascadeOptions) -> CascadeOptions:
    if not isinstance(cascade.first, (str, os.PathLike)):
        return cascade
    path = arguments.path("first", cascade.first)
    run = checkpoint_path(path).parent
    first: dict[str, Any] = _checkpoint_arguments(path) if _is_own(path) else {"network": path}
    first["calibration"] = _from_run(run, ("train", "val"))
    if cascade.first_trained_on is None:
        first["trained_on"] = _trained_on(run, with_unlabelled=True)
    return replace(cascade, first=first)


def _with_run_scenes(run: Path, options: ExportOptions) -> SceneOptions:
    scenes = options.scenes
    has_other_scenes = scenes.calibration is not None or scenes.test is not None
    if scenes.calibration is None:
        is_needed = (
            options.calibration.temperature
            or options.calibration.unknown
            or "int8" in options.precision.precisions
        )
        scenes = replace(scenes, calibration=_from_run(run, ("train", "val"), is_needed))
    if scenes.test is None:
        scenes = replace(scenes, test=_from_run(run, ("test",)))
    if scenes.trained_on is None:
        scenes = replace(scenes, trained_on=_trained_on(run, with_unlabelled=has_other_scenes))
    return scenes


def _from_run(run: Path, parts: tuple[str, ...], is_needed: bool = False) -> Dataset | None:
    """These parts of the run's split, if the checkpoint lies in a run that still has its images."""
    if not RUN.matches(run):
        return None
    try:
        split = read_split(run, parts)
    except RsedgeError as error:
        if is_needed:
            raise RsedgeError(
                f"The images of {run} can't be read, and they calibrate INT8, the confidence and "
                "unknown scenes. Restore them, or give other scenes with `calibration` and "
                '`trained_on`. To go without all three, add `precisions=["fp32", "fp16"]` '
                f"`temperature=False` `unknown=False`. {error}"
            ) from error
        log.warning("The %s images of %s can't be read, so none is used. %s", parts[0], run, error)
        return None
    return RunSplit(split.train, split.val, split.test) if split.scenes else None


def _trained_on(run: Path, with_unlabelled: bool) -> Dataset | None:
    """Its unlabelled images matter only beside scenes that are not the run's own."""
    split = _from_run(run, ("train",))
    if split is None or not with_unlabelled:
        return split
    try:
        return replace(split, train=split.train + model_labelled(run))
    except RsedgeError as error:
        raise RsedgeError(
            f"The unlabelled images that trained {run} can't be read. Restore them, or say which "
            f"scenes trained it with `trained_on`. {error}"
        ) from error
