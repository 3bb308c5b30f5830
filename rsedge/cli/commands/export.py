"""`rsedge export`."""

from functools import partial
from pathlib import Path
from typing import Any

import click

from rsedge.cli import options
from rsedge.cli.flags import TitledCommand, flags
from rsedge.cli.messages import in_flags
from rsedge.cli.output import engine_table, graph_table
from rsedge_export.options import (
    BundleOptions,
    CalibrationOptions,
    CascadeOptions,
    ExportOptions,
    InputOptions,
    ModelOptions,
    PrecisionOptions,
    SceneOptions,
)
from rsedge_runtime import BackendError, build
from rsedge_runtime.backends.selection import engine_backend
from rsedge_runtime.bundle import BUNDLE
from rsedge_runtime.extras import require
from rsedge_runtime.options import DataOptions, ReadOptions
from rsedge_runtime.progress import log


class _Crop(click.ParamType):  # type: ignore[type-arg]
    name = "crop"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        if value.lower() == "none":
            return False
        kept, _, resized = value.partition("/")
        try:
            return float(kept) / float(resized or 1)
        except (ValueError, ZeroDivisionError):
            self.fail(f"{value!r} is not a share such as 0.875 or 224/256, or none.", param, ctx)


class _Size(click.IntRange):
    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        side = partial(super().convert, param=param, ctx=ctx)
        return tuple(map(side, value.split(",")))


_MODEL_FLAGS = {"options": options.MODEL_OPTION}
_INPUT_FLAGS: dict[str, dict[str, Any]] = {
    "image_size": {"type": _Size(min=1)},
    "crop": {"type": _Crop(), "is_flag": False, "flag_value": "1"},
}
_BUNDLE_FLAGS = {"frame_size": {"type": options.FRAME_SIZE}}


@click.command("export", cls=TitledCommand)
@click.argument("path", metavar="MODEL", type=options.PATH)
@click.option(
    "-o",
    "--output",
    type=options.PATH,
    required=True,
    metavar="BUNDLE",
    help="The folder to write.",
)
@options.overwrite
@click.option(
    "--engines/--no-engines",
    default=True,
    help="Build TensorRT engines too.  [default: if this machine can]",
)
@flags(PrecisionOptions, "precision")
@flags(SceneOptions, "scenes")
@flags(CalibrationOptions, "confidence")
@flags(CascadeOptions, "cascade", settings={"default_budget": {"type": options.BUDGET}})
@flags(BundleOptions, "bundle", without=["name"], settings=_BUNDLE_FLAGS)
@flags(ModelOptions, "description", settings=_MODEL_FLAGS)
@flags(InputOptions, "preprocessing", without=["preprocessing"], settings=_INPUT_FLAGS)
@flags(ReadOptions, "reading")
@flags(DataOptions, "data")
def command(
    path: Path,
    output: Path,
    overwrite: bool,
    engines: bool,
    precision: PrecisionOptions,
    scenes: SceneOptions,
    confidence: CalibrationOptions,
    cascade: CascadeOptions,
    bundle: BundleOptions,
    description: ModelOptions,
    preprocessing: InputOptions,
    reading: ReadOptions,
    data: DataOptions,
) -> None:
    """Export a network to a bundle of checked ONNX graphs.

    MODEL is an rsedge run or checkpoint; a checkpoint of timm, torchvision or Lightning; a folder
    of timm or transformers, or hf:OWNER/NAME; or an ONNX, TorchScript or .pt2 file. What it says of
    its classes and input is read from it, and the flags from --model on say the rest. Anything that
    neither states is guessed, and the guess is tested on labelled scenes.

    \b
    Example:
      rsedge export run -o bundle
      rsedge export run --first small -o cascade
      rsedge export hf:microsoft/resnet-50 -o bundle --calibration scenes/
      rsedge export best.pth -o bundle --model resnet18 --classes names.txt --calibration scenes/
    """
    if cascade.first is None and cascade.first_trained_on is not None:
        raise click.UsageError("--first-trained-on is for a cascade. Add --first.")
    require("Exporting", "train", "cpu")
    BUNDLE.check(output, overwrite)  # before the slow imports
    from rsedge.exporting import DescribedTwiceError, export_path

    chosen = ExportOptions(
        precision=precision,
        scenes=scenes,
        calibration=confidence,
        cascade=cascade,
        bundle=bundle,
        model=description,
        input=preprocessing,
        reading=reading,
        data=data,
    )
    try:
        manifest = export_path(path, output, chosen, overwrite)
    except DescribedTwiceError as error:
        raise click.UsageError(in_flags(error)) from error
    click.echo(graph_table(manifest))
    click.echo(f"Wrote {output}")
    if engines:
        _build_engines(output)


def _build_engines(bundle: Path) -> None:
    try:
        engine_backend().probe()
    except BackendError as error:
        cause = str(error).partition(". ")[0]
        log.info("No engines were built (%s). On the device, run: rsedge build %s", cause, bundle)
        return
    try:
        click.echo(engine_table(build(bundle)))
    except BackendError as error:
        raise BackendError(f"The bundle is whole, but not its engines. {error}") from error
