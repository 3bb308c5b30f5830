"""From a model of any kind to a checked bundle: load, split, convert, calibrate and write."""

import os
from collections.abc import Iterator
from functools import partial
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING

from rsedge_export import cascading
from rsedge_export.bundle.resizer import Resizer, resizer_for
from rsedge_export.bundle.writer import write
from rsedge_export.calibration.default_budget import with_default_budget
from rsedge_export.calibration.validator import calibrate
from rsedge_export.conversion import GraphSet, convert
from rsedge_export.description.data import SceneSources
from rsedge_export.errors import as_export_error
from rsedge_export.isolation import isolated
from rsedge_export.loading import confirm, describe, load
from rsedge_export.options import EXPORT_GROUPS, ExportOptions
from rsedge_export.sources.base import NetworkArgument
from rsedge_export.splits import split
from rsedge_runtime import arguments
from rsedge_runtime.bundle import BUNDLE
from rsedge_runtime.bundle.manifest import Manifest
from rsedge_runtime.imagery.transforms.frames import frame_size_for
from rsedge_runtime.option_groups import takes
from rsedge_runtime.progress import log

if TYPE_CHECKING:
    from typing_extensions import Unpack

    from rsedge_export._keywords import ExportKeywords


@takes(*EXPORT_GROUPS)
def export(
    network: NetworkArgument,
    output: str | os.PathLike[str],
    *,
    overwrite: bool = False,
    **keywords: "Unpack[ExportKeywords]",
) -> Manifest:
    """Write a bundle of checked ONNX graphs. For a run of rsedge, call `rsedge.export_run`.

    What is left out is read from the model, and what is given has the last word. What neither says
    is guessed only if labelled scenes bear the guess out. The bundle keeps `nodata` and `scaled`;
    the other reading options only say how export reads its own scenes.

    Args:
        network: A module that takes normalised NCHW floats, which is left as it is; the path of a
            checkpoint, a hub folder, or an ONNX, TorchScript or .pt2 file; or "hf:OWNER/NAME".
        output: The bundle folder to write.
        overwrite: Replace the bundle if it exists.

    Returns:
        The bundle's manifest, with each graph's size and accuracy.

    Raises:
        ExportError: The model can't be read or converted, leaves open something that is not given,
            has a mistake in its description, a graph fails a check, or INT8 loses too much.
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
    options = ExportOptions.among(keywords)
    return export_network(network, arguments.path("output", output), options, overwrite)


def export_network(
    network: NetworkArgument, output: Path, options: ExportOptions, overwrite: bool
) -> Manifest:
    sources = SceneSources.of(options)
    first = cascading.first_model(options)
    inputs = chain(_files(network, options.model.classes), sources.files)
    if first is not None:
        inputs = chain(inputs, first.files)

    with BUNDLE.create(output, overwrite, inputs) as folder:
        description = describe(network, options)
        with as_export_error():
            frame_size = frame_size_for(description.preprocessing, options.bundle.frame_size)
        model = load(description, options)
        roles = split(sources, model.task, model.classes, options.precision.calibration_images)
        reference = confirm(model, roles, options)

        validation = roles.validation
        small: GraphSet | None = None
        if first is not None:
            small, validation = cascading.prepare(first, model, roles)
            log.info("Exporting the second model.")

        resizer: Resizer | None = None
        if frame_size is not None:
            fed = model.preprocessing if small is None else small.inputs[0]
            resizer = isolated("Adding the resize", partial(resizer_for, fed, frame_size))

        def without_pytorch() -> Manifest:
            converted = convert(reference, options.precision)
            if small is not None:
                count = len(validation.scenes)
                log.info("Setting the cascade's thresholds on %d validation images.", count)
                converted = cascading.join(small, converted)
            calibrated = calibrate(converted, validation, options.calibration)
            calibrated = with_default_budget(calibrated, options.cascade.default_budget)
            return write(folder, calibrated, resizer)

        return isolated("Checking FP32", without_pytorch)


def _files(*values: object) -> Iterator[Path]:
    """Those of the arguments that name a file."""
    for value in values:
        # A list of classes may be too long for a path, at which pathlib raises.
        if isinstance(value, (str, os.PathLike)) and os.path.isfile(value):  # noqa: PTH113
            yield Path(value)
