"""What the commands say on stderr: the library's words, with its arguments as their flags."""

import logging
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from importlib import import_module
from typing import Any, TypeVar

import click

from rsedge_runtime.progress import log
from rsedge_runtime.redaction import redact, redact_causes

Command = TypeVar("Command", bound=Callable[..., Any])

_ARGUMENT = re.compile(r"`([a-z_]+)(?:=([^`]*))?`")
# By Python's name. `learn_flags` adds all those that are one option.
_FLAGS = {
    "preprocessing": "--image-size, --mean and --std",
    "format": "--format",
    "options": "--option",
}
_OFF = {"crop": "--crop none"}  # what stands for False


def learn_flags(command: click.Command) -> None:
    for option in command.params:
        if isinstance(option, click.Option) and option.name:
            _FLAGS[option.name] = max(option.opts, key=len)
            if option.secondary_opts:
                _OFF[option.name] = option.secondary_opts[0]


@cache
def _learn_all_flags() -> None:
    """Only when a message needs them, as this imports every command."""
    # By name: the commands import this module.
    for command in import_module("rsedge.cli").main.commands.values():
        learn_flags(command)


def in_flags(message: object) -> str:
    """`value_range=(0, 3000)` becomes --range 0,3000."""

    def as_flag(found: re.Match[str]) -> str:
        _learn_all_flags()
        if (flag := _FLAGS.get(found[1])) is None:
            return found[0]
        if found[2] in (None, "True"):
            return flag
        if found[2] == "False" and found[1] in _OFF:
            return _OFF[found[1]]
        value = re.sub(r"""^[\[(]|[\])]$|["']""", "", found[2]).replace(", ", ",")
        return f"{flag} {value}"

    return _ARGUMENT.sub(as_flag, str(message))


def complain(message: object) -> None:
    click.echo(redact(in_flags(message)), err=True)


class RedactingGroup(click.Group):
    """Click's usage errors, and those that nobody expected, quote what was typed."""

    def make_context(self, *arguments: Any, **options: Any) -> click.Context:
        with _redacted_errors():
            return super().make_context(*arguments, **options)

    def invoke(self, ctx: click.Context) -> Any:
        with _redacted_errors():
            return super().invoke(ctx)


@contextmanager
def _redacted_errors() -> Iterator[None]:
    try:
        yield
    except Exception as error:
        redact_causes(error)
        raise


class _Stderr(logging.Handler):
    """It gives each warning once, though data is listed and read more than once."""

    def __init__(self) -> None:
        super().__init__()
        self._given: set[str] = set()

    def emit(self, record: logging.LogRecord) -> None:
        text = self.format(record)
        if record.levelno < logging.WARNING:
            complain(text)
        elif text not in self._given:
            self._given.add(text)
            complain(f"Warning: {text}")


def verbosity(command: Command) -> Command:
    """Add `-v` and `-q`, which work before and after the subcommand's name."""

    def configure(ctx: click.Context, option: click.Parameter, given: bool) -> None:
        if not ctx.meta.get(__name__):  # which subcommands share
            ctx.meta[__name__], log.handlers, log.propagate = True, [_Stderr()], False
            log.setLevel(logging.INFO)
        if given:
            log.setLevel(logging.WARNING if option.name == "quiet" else logging.DEBUG)

    for *names, text in (
        ("-q", "--quiet", "No progress."),
        ("-v", "--verbose", "Say what was chosen and why, and show tracebacks."),
    ):
        add = click.option(*names, is_flag=True, expose_value=False, callback=configure, help=text)
        command = add(command)
    return command
