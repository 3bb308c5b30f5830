"""`rsedge inspect`."""

import json
from pathlib import Path
from typing import Any

import click

from rsedge.cli import options
from rsedge.cli.flags import TitledCommand
from rsedge.cli.output import graph_table
from rsedge.runs import checkpoint_path, is_checkpoint
from rsedge_runtime import Preprocessing
from rsedge_runtime.bundle import Bundle
from rsedge_runtime.extras import require
from rsedge_runtime.imagery.fonts import one_line
from rsedge_runtime.imagery.matching.summary import imagery_lines
from rsedge_runtime.storage import records


@click.command("inspect", cls=TitledCommand)
@click.argument("model", metavar="MODEL_OR_BUNDLE", type=options.PATH)
@options.as_json
def command(model: Path, as_json: bool) -> None:
    """Describe a checkpoint or a bundle, and check that it is whole.

    \b
    Example:
      rsedge inspect bundle
    """
    if is_checkpoint(model):
        document, lines = _checkpoint(checkpoint_path(model))
    else:
        document, lines = _bundle(model)
    click.echo(json.dumps(document, indent=2) if as_json else "\n".join(lines))


def _checkpoint(path: Path) -> tuple[dict[str, Any], list[str]]:
    require("Opening a checkpoint", "train")
    from rsedge.checkpoint import load_checkpoint
    from rsedge.models.cost import count_macs, count_parameters

    checkpoint = load_checkpoint(path)
    parameters = count_parameters(checkpoint.network)
    macs = count_macs(checkpoint.network, checkpoint.preprocessing)
    document = {
        "kind": "checkpoint",
        "model": checkpoint.model,
        "options": checkpoint.options,
        "classes": checkpoint.classes,
        "preprocessing": records.plain(checkpoint.preprocessing),
        "task": checkpoint.task,
        "parameters": parameters,
        "macs": macs,
    }
    lines = [
        f"Checkpoint of {checkpoint.model}: {parameters / 1e6:.2f} M parameters, "
        f"{macs / 1e9:.3f} GMAC",
        *_expectations(checkpoint.classes, checkpoint.preprocessing, checkpoint.task),
    ]
    return document, lines


def _bundle(path: Path) -> tuple[dict[str, Any], list[str]]:
    bundle = Bundle.open(path)
    manifest = bundle.manifest
    for stored in manifest.files:
        bundle.read(stored)
    lines = [
        f"Bundle of {one_line(manifest.model)}",
        f"Checksum: {bundle.checksum}",
        *_expectations(manifest.classes, manifest.preprocessing, manifest.task),
    ]
    if len(macs := manifest.exit_macs) > 1:
        lines.append(f"Exits at {', '.join(f'{cost / 1e6:.1f}' for cost in macs)} MMAC")
    if calibration := manifest.calibration:
        lines.append(
            f"INT8: {calibration.method} calibration on {calibration.images} images, "
            f"validated by {calibration.judged_by} on {calibration.held_out_images} others"
        )
    if not manifest.generated_checks and manifest.verification.part != "generated":
        lines.append(
            f"{manifest.checks.file} holds four of the scenes that it was exported with. "
            "Export it again before you hand it on."
        )
    if patch := manifest.patch:
        added = ", ".join(map(one_line, manifest.classes[patch.network_classes :])) or "no class"
        lines.append(
            f"Patched with {patch.labels} labels, which added {added}. The figures below are from "
            "before the patch."
        )
    if absent := [graph.name for graph in bundle.absent]:
        lines.append(f"Missing graphs: {', '.join(absent)}")
    lines += ["", graph_table(manifest)]
    document = {"kind": "bundle", "checksum": bundle.checksum} | json.loads(bundle.identity)
    return document, lines


def _expectations(classes: tuple[str, ...], preprocessing: Preprocessing, task: str) -> list[str]:
    return [
        f"Input: {preprocessing.describe()}",
        *map(one_line, imagery_lines(preprocessing)),
        f"Task: {task}",
        f"{len(classes)} classes: {', '.join(map(one_line, classes))}",
    ]
