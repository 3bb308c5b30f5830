"""`rsedge export`."""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import click

from rsedge.cli import options
from rsedge.cli.flags import CommaList, TitledCommand
from rsedge.cli.printing import engine_table, graph_table
from rsedge.runs import CHECKPOINT, RUN, checkpoint_path, model_labelled, read_split
from rsedge_runtime import BackendError, RsedgeError, build
from rsedge_runtime.backends.engines import engine_builder
from rsedge_runtime.bundle import BUNDLE
from rsedge_runtime.bundle.manifest import CALIBRATION_METHODS, PRECISIONS
from rsedge_runtime.datasets import Dataset
from rsedge_runtime.extras import require
from rsedge_runtime.imagery.bands import DTYPES
from rsedge_runtime.imagery.transforms.cropping import MODES
from rsedge_runtime.imagery.transforms.resizing import FILTERS
from rsedge_runtime.progress import log
from rsedge_runtime.tasks import TASKS

# What rsedge's own checkpoints say of themselves.
_DESCRIBING = (
    *("model", "options", "key", "classes", "task", "image_size", "crop", "interpolation", "bgr"),
    *("mean", "std", "scale", "pixel_type", "crop_mode", "head", "scores"),
)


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


@click.command("export", cls=TitledCommand)
@click.argument("path", metavar="MODEL", type=options.PATH)
@click.option(
    "-o", "--output", type=options.PATH, required=True, metavar="BUNDLE", help="New folder."
)
@click.option(
    "--precision",
    "precisions",
    type=CommaList(options.PRECISION, distinct=True),
    default=",".join(PRECISIONS),
    show_default=True,
    help="The graphs to write.",
)
@click.option(
    "--calibration",
    type=options.PATH,
    metavar="DATA",
    help="Scenes for INT8 and the thresholds.  [default: the run's train.csv and val.csv]",
)
@click.option(
    "--test",
    type=options.PATH,
    metavar="DATA",
    help="Scenes that only measure the finished graphs.  [default: the run's test.csv]",
)
@click.option(
    "--max-drop",
    type=click.FloatRange(min=0),
    metavar="POINTS",
    help="The accuracy that INT8 may lose.  [default: 1]",
)
@click.option(
    "--calibration-method",
    type=click.Choice(CALIBRATION_METHODS),
    help=f"[default: {CALIBRATION_METHODS[0]}]",
)
@click.option("--calibration-images", type=options.POSITIVE, metavar="N", help="[default: 128]")
@click.option(
    "--trained-on",
    type=options.PATH,
    metavar="DATA|none",
    help="The scenes that trained it, which set no threshold.  [default: the run's train.csv]",
)
@click.option("--temperature/--no-temperature", default=True, help="Calibrate the confidence.")
@click.option("--unknown/--no-unknown", default=True, help="Add the score for unknown scenes.")
@click.option(
    "--engines/--no-engines",
    default=True,
    help="Build TensorRT engines too.  [default: if this machine can]",
)
@click.option(
    "--first",
    type=options.PATH,
    metavar="MODEL",
    help="A small model or bundle that answers the easy images, in a cascade.",
)
@click.option(
    "--first-trained-on",
    type=options.PATH,
    metavar="DATA|none",
    help="The scenes that trained the first model.  [default: its run's train.csv]",
)
@click.option(
    "--frame-size", type=options.FRAME_SIZE, help="Of a camera, whose frames a GPU is to resize."
)
@click.option(
    "--model",
    metavar="NAME",
    help="A state dict's network. LIBRARY:NAME.TAG also takes those weights' preprocessing.",
)
@options.model_options
@click.option("--key", metavar="NAME", help="Which of a file's networks or outputs to take.")
@click.option("--head", metavar="NAME", help="A moved classifier, with only dropout beside it.")
@click.option(
    "--classes", metavar="A,B,C|FILE|DATA", help="Its classes' names, in the order of its logits."
)
@click.option("--task", type=click.Choice(list(TASKS)), help="What its logits mean.")
@click.option(
    "--scores",
    type=click.Choice(["logits", "probabilities"]),
    help="What it gives, if its last step doesn't show that.",
)
@click.option("--image-size", type=_Size(min=1), metavar="PX|H,W", help="Its input size.")
@click.option(
    "--crop",
    type=_Crop(),
    is_flag=False,
    flag_value="1",
    metavar="[SHARE|none]",
    help="Resize, then keep this much of the centre, as in 0.875 or 224/256; or stretch.",
)
@click.option("--crop-mode", type=click.Choice(MODES), help="What is resized before the crop.")
@click.option("--interpolation", type=click.Choice(FILTERS), help="Its resize filter.")
@click.option("--bgr/--rgb", default=None, help="Its channel order.")
@click.option("--mean", type=CommaList(click.FLOAT), help="Its mean per band, in its own order.")
@click.option("--std", type=CommaList(click.FLOAT), help="Its standard deviation per band.")
@click.option(
    "--scale",
    type=click.FloatRange(0, min_open=True),
    metavar="1|255",
    help="The value of white before --mean and --std.  [default: 1]",
)
@click.option("--pixel-type", type=click.Choice(DTYPES), help="Of its images.  [default: uint8]")
@click.option(
    "--diagnose/--no-diagnose",
    default=True,
    help="Stop if labelled scenes show a slip in its classes or preprocessing.",
)
@options.rendering
@options.data
@options.overwrite
def command(
    path: Path,
    output: Path,
    calibration: Path | None,
    test: Path | None,
    engines: bool,
    first: Path | None,
    first_trained_on: Path | None,
    **settings: Any,
) -> None:
    """Export a network to a bundle of checked ONNX graphs.

    MODEL is an rsedge run or checkpoint; a checkpoint of timm, torchvision or Lightning; a folder
    of timm or transformers, or hf:OWNER/NAME; or an ONNX, TorchScript or .pt2 file. What it says of
    its classes and input is read from it, and the flags from --model on say the rest. What neither
    says is guessed only if labelled scenes bear the guess out.

    \b
    Example:
      rsedge export run -o bundle
      rsedge export run --first small -o cascade
      rsedge export hf:microsoft/resnet-50 -o bundle --calibration scenes/
      rsedge export best.pth -o bundle --model resnet18 --classes names.txt --calibration scenes/
    """
    if first is None and first_trained_on is not None:
        raise click.UsageError("--first-trained-on is for a cascade. Add --first.")
    require("Exporting", "train", "cpu")
    BUNDLE.check(output, settings["overwrite"])
    from rsedge_export import export

    given = {name: value for name, value in settings.items() if value is not None}
    given |= _network(path, given)
    if first is not None:
        small = checkpoint_path(first).parent
        given["first"] = _network(first, {}) | {
            "calibration": _from_run(small, ("train", "val")),
            "trained_on": first_trained_on or _trained_on(small, is_needed=True),
        }
    run = checkpoint_path(path).parent
    is_needed = given["temperature"] or given["unknown"] or "int8" in given["precisions"]
    given["calibration"] = calibration or _from_run(run, ("train", "val"), is_needed)
    given["test"] = test or _from_run(run, ("test",))
    given["trained_on"] = given.get("trained_on") or _trained_on(run, bool(calibration or test))
    manifest = export(output=output, **given)
    click.echo(graph_table(manifest))
    click.echo(f"Wrote {output}")
    if engines:
        _build_engines(output)


def _network(path: Path, given: dict[str, Any]) -> dict[str, Any]:
    """The arguments of `export` that say which network it is."""
    from rsedge.checkpoint import is_described

    if is_described(checkpoint := checkpoint_path(path)) or _is_run(checkpoint.parent, path):
        return _own(checkpoint, given)
    return {"network": path, **_built_in(given)}


def _is_run(folder: Path, path: Path) -> bool:
    """So that its checkpoint is called damaged if it is, and not taken for another kind."""
    return (
        RUN.matches(folder)
        and path in (folder, folder / CHECKPOINT)
        and not (folder / "config.json").exists()
    )


def _own(path: Path, given: dict[str, Any]) -> dict[str, Any]:
    """The arguments of `export` for a checkpoint that rsedge wrote."""
    from rsedge.checkpoint import load_checkpoint

    if not given.keys().isdisjoint(_DESCRIBING):
        raise click.UsageError(
            f"{path} describes its own network, classes and input. Leave out the flags for those."
        )
    found = load_checkpoint(path)
    described = {
        name: getattr(found, name) for name in ("network", "classes", "preprocessing", "task")
    }
    return described | {"name": found.model, "diagnose": False}


def _built_in(given: dict[str, Any]) -> dict[str, Any]:
    """Export knows no network by name, so it is given the way to build one of rsedge's."""
    from rsedge.models import REGISTRY

    if (spec := REGISTRY.get(given.get("model", ""))) is None:
        return {}
    build = partial(spec.create)
    build.__name__ = spec.name  # type: ignore[attr-defined]
    return {"model": build}


def _from_run(run: Path, parts: tuple[str, ...], is_needed: bool = False) -> Dataset | None:
    """These parts of the run's split, if the checkpoint lies in a run that still has its images."""
    from rsedge_export.description.reading import RunSplit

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


def _trained_on(run: Path, is_needed: bool) -> Dataset | None:
    """With its unlabelled images, which matter only beside scenes that are not the run's own."""
    if (split := _from_run(run, ("train",))) is None or not is_needed:
        return split
    try:
        return replace(split, train=split.train + model_labelled(run))
    except RsedgeError as error:
        raise RsedgeError(
            f"The unlabelled images that trained {run} can't be read. Restore them, or say which "
            f"scenes trained it with `trained_on`. {error}"
        ) from error


def _build_engines(bundle: Path) -> None:
    try:
        engine_builder().probe()
    except BackendError as error:
        cause = str(error).partition(". ")[0]
        log.info("No engines were built (%s). On the device, run: rsedge build %s", cause, bundle)
        return
    try:
        click.echo(engine_table(build(bundle)))
    except BackendError as error:
        raise BackendError(f"The bundle is whole, but not its engines. {error}") from error
