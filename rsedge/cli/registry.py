"""The subcommands by name. Importing them all would take longer than a prediction does."""

import atexit
import gc
from collections.abc import Iterator, Mapping
from functools import cache

import click

from rsedge.cli.messages import verbosity
from rsedge_runtime.extras import load

# At its end, Python would search all that was imported for garbage, a tenth of a short command.
atexit.register(gc.freeze)


class LazyCommands(Mapping[str, click.Command]):
    """Each is the `command` of the module of its name, which is imported when it is looked up."""

    def __init__(self, *names: str) -> None:
        self._names = names

    def __getitem__(self, name: str) -> click.Command:
        if name not in self._names:
            raise KeyError(name)
        return _imported(name)

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)


@cache
def _imported(name: str) -> click.Command:
    command: click.Command = load(f"rsedge.cli.commands.{name.replace('-', '_')}").command
    return verbosity(command)
