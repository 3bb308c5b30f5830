"""`rsedge doctor`."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import TypeVar

import click

from rsedge.cli import options
from rsedge.cli.flags import TitledCommand
from rsedge.cli.messages import in_flags
from rsedge.cli.output import as_document
from rsedge_runtime import RsedgeError
from rsedge_runtime.bundle import Bundle
from rsedge_runtime.doctor import Finding, Trial, diagnose
from rsedge_runtime.options import RunOptions

Row = TypeVar("Row", Finding, Trial)

_COLOURS = {"ok": "green", "absent": "yellow", "broken": "red"}


@click.command("doctor", cls=TitledCommand)
@click.argument("bundle", type=options.PATH, required=False)
@options.as_json
@options.run_flags(only=["device"])
def command(bundle: Path | None, as_json: bool, running: RunOptions) -> None:
    """Say what is installed, what works, and how to fix the rest.

    With a BUNDLE, it tries each precision on each backend that works here, and builds any engines
    that are missing. The exit status is 1 if no backend can run a bundle, or that one.

    \b
    Example:
      rsedge doctor
      rsedge doctor bundle
    """
    found = diagnose(Bundle.open(bundle) if bundle else None, running.device)
    found = replace(
        found,
        findings=tuple(map(_in_flags, found.findings)),
        trials=None if found.trials is None else tuple(map(_in_flags, found.trials)),
    )
    if as_json:
        click.echo(as_document(found))
    else:
        click.echo(f"{found.machine}, Python {found.machine.python}")
        _print({each.name: each for each in found.findings})
        _print({f"{each.backend} {each.precision}": each for each in found.trials or ()})
    if found.backend is None:
        raise RsedgeError(f"No backend can run {bundle or 'a bundle'} here. The fixes are above.")
    if not as_json:
        click.echo(f"\n{bundle or 'Bundles'} will run on the {found.backend} backend.")


def _in_flags(row: Row) -> Row:
    return replace(row, detail=in_flags(row.detail), fix=row.fix and in_flags(row.fix))


def _print(rows: Mapping[str, Finding | Trial]) -> None:
    if not rows:
        return
    width = max(map(len, rows))
    printed_fixes = set()
    click.echo()
    for name, row in rows.items():
        status = click.style(f"{row.status:6}", _COLOURS[row.status])
        click.echo(f"{name:{width}}  {status}  {row.detail}")
        if row.fix and (isinstance(row, Trial) or row.fix not in printed_fixes):
            printed_fixes.add(row.fix)
            click.echo(f"{'':{width + 10}}{row.fix}")
