"""The `rsedge` command. Each subcommand imports what is heavy only when it runs."""

import sys
from contextlib import nullcontext

import click

from rsedge.cli.messages import RedactingGroup, verbosity
from rsedge.cli.process import Commands, as_short_process
from rsedge.cli.registry import LazyCommands
from rsedge_runtime import __version__

_COMMANDS = LazyCommands(
    *("download", "chips", "models", "train", "export", "package", "demo"),
    *("doctor", "build", "inspect", "predict", "map", "map-flight", "evaluate", "benchmark"),
    *("review", "adapt", "patch", "report", "explain", "features"),
)


class _Group(RedactingGroup, Commands):
    """The order matters: the errors that `Commands` makes are redacted too."""


@click.group(
    cls=_Group, commands=_COMMANDS, context_settings={"help_option_names": ["-h", "--help"]}
)
@click.version_option(__version__, prog_name="rsedge")
@verbosity
def main() -> None:
    """Remote-sensing scene classifiers, from training to the edge.

    \b
    Example:
      rsedge train scenes/ -o run
      rsedge export run -o bundle
      rsedge predict bundle photos/
    """


def run() -> None:
    """`main`, as all that this process does."""
    with as_short_process() if sys.argv[1:2] == ["predict"] else nullcontext():
        main(prog_name="rsedge")
