"""`train`: one network, or a search for the best within a limit."""

import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rsedge.training.config import (
    DistillationOptions,
    LimitOptions,
    NetworkOptions,
    OutputOptions,
    RecipeOptions,
    Settings,
    SplitOptions,
    TrainOptions,
)
from rsedge.training.distillation.naming import stored_name
from rsedge.training.metrics import Metrics
from rsedge.training.search.folder import SearchFolder
from rsedge.training.seeds import train_seeds
from rsedge_runtime import arguments
from rsedge_runtime.datasets import Data
from rsedge_runtime.extras import require
from rsedge_runtime.option_groups import takes
from rsedge_runtime.options import DataOptions, ValueOptions

if TYPE_CHECKING:
    from typing_extensions import Unpack

    from rsedge._keywords import TrainKeywords


@takes(
    NetworkOptions,
    LimitOptions,
    SplitOptions,
    RecipeOptions,
    DistillationOptions,
    DataOptions,
    ValueOptions,
    OutputOptions,
)
def train(
    data: str | os.PathLike[str],
    output: str | os.PathLike[str],
    **keywords: "Unpack[TrainKeywords]",
) -> Metrics:
    """Train a classifier and write its run folder, as `rsedge train` does.

    An argument left at None takes its default or, on `resume`, the value that the run began with.

    Args:
        data: A folder of class folders, a zip or tar of one, or a table of images and labels.
        output: The run folder to write.

    Returns:
        The accuracy on the test set, and how the network was trained. With a limit, its
        `search` has what each candidate cost and scored.

    Raises:
        ImageError: An image can't be read.
        RsedgeError: The data, the weights or an argument is wrong; the output exists or holds an
            input; a resumed run began otherwise; no network fits the limits; or training diverges.

    Example:
        >>> metrics = train(
        ...     "scenes", "new-run", model="test_resnet", weights="none", epochs=2, image_size=32
        ... )
        >>> metrics.training_images, metrics.images, len(metrics.history)
        (24, 6, 2)
    """
    options = TrainOptions(
        output=OutputOptions.among(keywords),
        network=NetworkOptions.among(keywords),
        limits=LimitOptions.among(keywords),
        split=SplitOptions.among(keywords),
        recipe=RecipeOptions.among(keywords),
        distillation=DistillationOptions.among(keywords),
        values=ValueOptions.among(keywords),
        data=DataOptions.among(keywords),
    )
    return run_training(data, arguments.path("output", output), options)


def run_training(data: str | os.PathLike[str], output: Path, options: TrainOptions) -> Metrics:
    given = _as_stored(options.stated_settings())
    source = Data.at(data, options.data)
    searched = SearchFolder(output)
    starts_again = options.output.overwrite and not options.output.resume
    if options.limits.are_given or (searched.has_begun and not starts_again):
        require("Training within a limit", "train", "cpu")
        from rsedge.training.search.run import search

        return search(source, searched, given, options)
    metrics = train_seeds(source, output, given, options.output)
    searched.discard()
    return metrics


def _as_stored(stated: dict[str, Any]) -> dict[str, Any]:
    """The same settings as `Settings` spells them, with paths that hold in any working folder."""
    stored = dict(stated)
    for name in ("weights", "trained_on"):
        if isinstance(stated.get(name), Path):
            stored[name] = str(stated[name].resolve())
    if "teacher" in stated:
        stored["teacher"] = stored_name(stated["teacher"])
    if "unlabelled" in stated:
        stored["unlabelled"] = tuple(str(path.resolve()) for path in stated["unlabelled"])
    settings = Settings(**stored)
    names = [*stored, "blank_is_data"] if settings.blank_is_data else stored  # a `nodata` of NaN
    return {name: getattr(settings, name) for name in names}
