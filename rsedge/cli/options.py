"""Options that several commands share."""

import logging
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import click

from rsedge_runtime.backends import BACKENDS
from rsedge_runtime.manifest import PRECISIONS
from rsedge_runtime.progress import log

Command = TypeVar("Command", bound=Callable[..., Any])

# Whether a path exists is not a question of usage: the library says what is wrong with it.
PATH = click.Path(path_type=Path, readable=False)
POSITIVE = click.IntRange(min=1)


class CommaList(click.ParamType):  # type: ignore[type-arg]  # generic only from click 8.4
    """`a,b,c` as a tuple of some other type."""

    name = "list"

    def __init__(self, item: Any) -> None:
        self.item = item

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        parts = value.split(",") if isinstance(value, str) else value
        return tuple(dict.fromkeys(self.item.convert(str(p).strip(), param, ctx) for p in parts))


PRECISION = click.Choice(PRECISIONS, case_sensitive=False)

as_json = click.option("--json", "as_json", is_flag=True, help="Print JSON in place of a table.")
overwrite = click.option("--overwrite", is_flag=True, help="Replace the output if it exists.")
backend = click.option(
    "--backend",
    type=click.Choice(["auto", *BACKENDS]),
    default="auto",
    show_default=True,
    help="What runs the network.",
)
precision = click.option(
    "--precision", type=PRECISION, help="Which graph to run.  [default: the fastest]"
)
threads = click.option("--threads", type=POSITIVE, metavar="N", help="[default: all cores]")
weights = click.option(
    "--weights",
    metavar="FILE|none",
    help="Starting weights: a state dict or checkpoint, or 'none' for random ones.",
)


class _Stderr(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        prefix = "Warning: " if record.levelno >= logging.WARNING else ""
        click.echo(prefix + record.getMessage(), err=True)


def verbosity(command: Command) -> Command:
    """Add `-q`, which works before and after the subcommand's name."""

    def configure(ctx: click.Context, _option: click.Parameter, quiet: bool) -> None:
        if ctx.parent is None:
            log.handlers, log.propagate = [_Stderr()], False
            log.setLevel(logging.INFO)
        if quiet:
            log.setLevel(logging.WARNING)

    return click.option(
        "-q", "--quiet", is_flag=True, expose_value=False, callback=configure, help="No progress."
    )(command)
