"""Packaging a bundle for a host or a device. A new one is one file and one entry."""

import os
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING

from rsedge_export.errors import ExportError
from rsedge_export.isolation import isolated
from rsedge_export.options import PackageOptions
from rsedge_export.packaging import deepstream, device, onnx, plain
from rsedge_export.packaging.hosted import (
    NAME,
    Hosted,
    plain_name,
    require_package_folder,
    write_files,
)
from rsedge_export.packaging.triton import repository
from rsedge_runtime import Preprocessing, arguments
from rsedge_runtime.bundle import BUNDLE, Bundle
from rsedge_runtime.bundle.manifest import Graph
from rsedge_runtime.errors import join_names
from rsedge_runtime.imagery.transforms.frames import frame_size_for
from rsedge_runtime.option_groups import takes
from rsedge_runtime.options import DecisionOptions
from rsedge_runtime.progress import log

if TYPE_CHECKING:
    from typing_extensions import Unpack

    from rsedge_export._keywords import PackageKeywords


@dataclass(frozen=True, kw_only=True)
class Host:
    graph: Callable[[Bundle, str | None], Graph]  # for the precision that is named, if any
    write: Callable[[Hosted, Path, bool], list[Path]]  # to the output, with `overwrite`
    options: tuple[str, ...] = ()  # that it takes, beside `name` and `precision`


def _highest_graph(bundle: Bundle, precision: str | None) -> Graph:
    return bundle.graph(precision, "tensorrt") if precision else bundle.default_graph("tensorrt")


def _write_folder(host: ModuleType, hosted: Hosted, target: Path, overwrite: bool) -> list[Path]:
    """For a host whose module has a `destination`, a `KIND` of folder, and its `files`."""
    require_package_folder(target)
    where = host.destination(target, hosted.name, is_named=hosted.options.name is not None)
    with host.KIND.create(where.folder, overwrite, BUNDLE.own_files(hosted.bundle.path)) as folder:
        files = isolated("Packaging", lambda: host.files(hosted, where))
        write_files(files, folder)
    return [where.folder / file for file in files]


_WHOLE = ("budget", "unknown_rate", "keep", "max_miss")
HOSTS = {
    "onnx": Host(graph=onnx.graph_for, write=onnx.write, options=_WHOLE),
    "plain": Host(
        graph=plain.graph_for, write=partial(_write_folder, plain), options=("batch_size",)
    ),
    "cpu": Host(graph=device.cpu_graph, write=device.write_for_cpu),
    "jetson": Host(graph=device.jetson_graph, write=device.write_for_jetson),
    "triton": Host(graph=_highest_graph, write=repository.write, options=(*_WHOLE, "batch_size")),
    "deepstream": Host(
        graph=_highest_graph,
        write=partial(_write_folder, deepstream),
        options=("frame_size", "unknown_rate"),
    ),
}
_ANY_VIDEO_MODEL = Preprocessing()  # the host says itself which models it can feed


@takes(PackageOptions, DecisionOptions, without=("min_confidence", "top"))
def package(
    bundle: str | os.PathLike[str],
    output: str | os.PathLike[str],
    for_: str,
    *,
    overwrite: bool = False,
    **options: "Unpack[PackageKeywords]",
) -> list[Path]:
    """Write a bundle in the form that a host or a device needs, as `rsedge package` does.

    Args:
        bundle: The folder that export wrote.
        output: The file for "onnx", and otherwise the folder. Other models in a repository stay.
        for_: "onnx" for the whole classifier in one file, "plain" for other makers' compilers,
            "cpu" or "jetson" for a bundle with only what that device runs, "triton" or
            "deepstream".
        overwrite: Replace the model of that name. Files that you added or edited are kept.

    Returns:
        The files that were written. If one is a README.md, which says how to start it, it is last.

    Raises:
        BundleError: The bundle is missing or damaged, lacks the precision, or has only graphs
            that lost too much accuracy to be taken without a `precision`.
        ExportError: The host is unknown, can't feed this model, or has no use for an option.
        RsedgeError: The output exists, or an argument is wrong.

    Example:
        >>> [file.name for file in package("bundle", "classifier.onnx", "onnx")]
        ['classifier.onnx']
        >>> [file.name for file in package("bundle", "repository", "triton")][:3]
        ['model.onnx', 'config.pbtxt', 'labels.txt']
    """
    target = arguments.path("output", output)
    packaging = PackageOptions.among(options)
    deciding = DecisionOptions.among(options)
    return package_bundle(bundle, target, for_, packaging, deciding, overwrite)


def package_bundle(
    bundle: str | os.PathLike[str],
    target: Path,
    for_: str,
    options: PackageOptions,
    deciding: DecisionOptions,
    overwrite: bool,
) -> list[Path]:
    if (host := HOSTS.get(arguments.text("for_", for_))) is None:
        raise ExportError(f"`for_` is {for_!r}. Use {join_names(HOSTS)}.")
    for option, value in (options.keywords() | deciding.keywords()).items():
        takers = [name for name, each in HOSTS.items() if option in each.options]
        if value is not None and takers and for_ not in takers:
            raise ExportError(
                f"`{option}` is for {' and '.join(takers)}, and not for {for_}. Leave it out."
            )
    frame = frame_size_for(_ANY_VIDEO_MODEL, options.frame_size)
    opened = Bundle.open(bundle)
    graph = host.graph(opened, options.precision)
    log.debug("Precision: %s, %s.", graph.name, "as asked" if options.precision else "the default")
    hosted = Hosted(
        bundle=opened,
        graph=graph,
        name=_name(options.name, opened),
        frame_size=frame or opened.manifest.frame_size,
        options=options,
        deciding=deciding,
    )
    return host.write(hosted, target, overwrite)


def _name(name: str | None, bundle: Bundle) -> str:
    if name is None:
        return plain_name(Path(os.path.normpath(bundle.path)).name)
    if not NAME.fullmatch(name):
        remedy = "Give up to 64 ASCII letters, digits, _, - and dots, such as crops-2025."
        raise arguments.wrong("name", name, remedy)
    return name
