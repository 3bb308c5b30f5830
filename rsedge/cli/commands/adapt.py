"""`rsedge adapt`."""

from pathlib import Path

import click

from rsedge.cli import options
from rsedge.cli.flags import TitledCommand, flags
from rsedge.cli.messages import in_flags
from rsedge.cli.output import as_document, table
from rsedge.report.tables import percent
from rsedge_runtime.adaptation.adapting import NOT_FOR_ADAPTING, Adaptation, Change, adapt_bundle
from rsedge_runtime.bundle import Bundle
from rsedge_runtime.datasets import Data
from rsedge_runtime.options import DataOptions, ReadOptions, RunOptions
from rsedge_runtime.storage.outputs.files import is_stream


@click.command("adapt", cls=TitledCommand)
@click.argument("bundle", type=options.PATH)
@click.argument("data", type=options.PATH)
@click.option(
    "-o", "--output", type=options.FILE, required=True, metavar="FILE", help="The patch to write."
)
@options.as_json
@options.overwrite
@flags(DataOptions, "listing")
@flags(ReadOptions, "reading")
@options.run_flags(without=NOT_FOR_ADAPTING)
def command(
    bundle: Path,
    data: Path,
    output: Path,
    as_json: bool,
    overwrite: bool,
    listing: DataOptions,
    reading: ReadOptions,
    running: RunOptions,
) -> None:
    """Refit a bundle's last layer to a few new labels, and write the change as a patch.

    A label that the model lacks becomes a new class. An update that is worse is refused.

    \b
    Example:
      rsedge adapt bundle labels -o update.patch
    """
    source = Data.at(data, listing)
    result = adapt_bundle(Bundle.open(bundle), source, output, running, reading, overwrite)
    click.echo(as_document(result) if as_json else _text(result, output), err=is_stream(output))


def _text(result: Adaptation, output: Path) -> str:
    def row(name: str, change: Change) -> tuple[object, ...]:
        shown = f"{name} (new)" if name in result.added_classes else name
        return shown, change.images, percent(change.before), percent(change.after)

    rows = [row(name, change) for name, change in result.per_class.items()]
    new = result.new_scenes
    lines = [
        table(("class", "labels", "before", "after"), rows),
        f"On the {new.images} labels, by cross-validation, the accuracy goes {new}.",
    ]
    if old := result.old_scenes:
        lines.append(f"On the bundle's own {old.images} validation scenes, it goes {old}.")
    lines += map(in_flags, result.notes)
    lines.append(f"Wrote {output}: {result.bytes / 1000:.1f} kB. Apply it with rsedge patch.")
    return "\n".join(lines)
