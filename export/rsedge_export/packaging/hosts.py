"""Packaging a bundle for a host that runs models itself. A new one is one file and one entry."""

import os
from pathlib import Path
from typing import TYPE_CHECKING

from rsedge_export.errors import ExportError
from rsedge_export.isolation import isolated
from rsedge_export.options import PackageOptions
from rsedge_export.packaging import deepstream, triton
from rsedge_export.packaging.hosted import NAME, Hosted, plain_name
from rsedge_runtime import Preprocessing, arguments
from rsedge_runtime.bundle import BUNDLE, Bundle
from rsedge_runtime.errors import join_names
from rsedge_runtime.imagery.transforms.frames import frame_size_for
from rsedge_runtime.option_groups import takes
from rsedge_runtime.progress import log
from rsedge_runtime.storage.outputs.naming import require_folder_name

if TYPE_CHECKING:
    from typing_extensions import Unpack

    from rsedge_export._keywords import PackageKeywords


HOSTS = {"triton": triton, "deepstream": deepstream}
_ANY_VIDEO_MODEL = Preprocessing()  # the host says itself which models it can feed


@takes(PackageOptions)
def package(
    bundle: str | os.PathLike[str],
    output: str | os.PathLike[str],
    for_: str,
    *,
    overwrite: bool = False,
    **options: "Unpack[PackageKeywords]",
) -> list[Path]:
    """Write what Triton or DeepStream needs to run a bundle, as `rsedge package` does.

    Args:
        bundle: The folder that export wrote.
        output: The model repository or folder to write to. Other models in it stay.
        for_: "triton" or "deepstream".
        overwrite: Replace the model of that name. Files that you added or edited are kept.

    Returns:
        The files that were written. The last is a README.md that says how to start it.

    Raises:
        BundleError: The bundle is missing or damaged, lacks the precision, or has only graphs
            that lost too much accuracy to be taken without a `precision`.
        ExportError: The host is unknown, or can't feed this model.
        RsedgeError: The model exists, or an argument is wrong.

    Example:
        >>> [file.name for file in package("bundle", "repository", "triton")][:3]
        ['model.onnx', 'config.pbtxt', 'labels.txt']
    """
    target = arguments.path("output", output)
    return package_bundle(bundle, target, for_, PackageOptions.among(options), overwrite)


def package_bundle(
    bundle: str | os.PathLike[str],
    target: Path,
    for_: str,
    options: PackageOptions,
    overwrite: bool,
) -> list[Path]:
    if (host := HOSTS.get(arguments.text("for_", for_))) is None:
        raise ExportError(f"`for_` is {for_!r}. Use {join_names(HOSTS)}.")
    if options.frame_size is not None and not host.RESIZES:
        raise ExportError(f"For {for_}, the client resizes the images. Leave out `frame_size`.")
    frame = frame_size_for(_ANY_VIDEO_MODEL, options.frame_size)
    opened = Bundle.open(bundle)
    precision = options.precision
    graph = opened.graph(precision, "tensorrt") if precision else opened.default_graph("tensorrt")
    log.debug("Precision: %s, %s.", graph.name, "as asked" if precision else "the bundle's highest")
    require_folder_name(target, "a package is a folder")
    if target.is_file() or BUNDLE.matches(target):
        raise ExportError(
            f"{target} is not a package, so rsedge won't replace it. Choose another name."
        )
    where = host.destination(target, _name(options.name, opened), is_named=options.name is not None)
    with host.KIND.create(where.folder, overwrite, BUNDLE.own_files(opened.path)) as folder:
        files = isolated("Packaging", lambda: host.files(Hosted.of(opened, graph, frame), where))
        for file, content in files.items():
            (folder / file).parent.mkdir(parents=True, exist_ok=True)
            is_text = isinstance(content, str)
            (folder / file).write_bytes(content.encode(errors="replace") if is_text else content)
    return [where.folder / file for file in files]


def _name(name: str | None, bundle: Bundle) -> str:
    if name is None:
        return plain_name(Path(os.path.normpath(bundle.path)).name)
    if not NAME.fullmatch(name):
        remedy = "Give up to 64 ASCII letters, digits, _, - and dots, such as crops-2025."
        raise arguments.wrong("name", name, remedy)
    return name
