"""Options that several commands share."""

import json
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import click

from rsedge.cli.flags import PATH as PATH
from rsedge.cli.flags import flags
from rsedge_runtime.backends import BACKENDS
from rsedge_runtime.bundle.manifest import PRECISIONS
from rsedge_runtime.options import (
    DecisionOptions,
    EngineOptions,
    RunOptions,
)
from rsedge_runtime.storage.outputs.naming import file_name

Command = TypeVar("Command", bound=Callable[..., Any])


POSITIVE = click.IntRange(min=1)


class _Budget(click.FloatRange):
    name = "share or auto"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        return value if value == "auto" else super().convert(value, param, ctx)


class _FrameSize(click.ParamType):  # type: ignore[type-arg]
    """Cameras give the width first, and arrays the height."""

    name = "WIDTHxHEIGHT"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        if len(sides := value.lower().split("x")) != 2:
            self.fail(f"{value!r} is not a size such as 1920x1080.", param, ctx)
        return tuple(POSITIVE.convert(side, param, ctx) for side in reversed(sides))


class _FileName(click.Path):
    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        return file_name("output", value)


FILE = _FileName(readable=False)  # to write
BUDGET = _Budget(0, 1, min_open=True)
FRAME_SIZE = _FrameSize()
PRECISION = click.Choice(PRECISIONS, case_sensitive=False)


def _parse_model_options(
    _context: object, _option: object, pairs: tuple[str, ...]
) -> dict[str, Any] | None:
    parsed = {}
    for pair in pairs:
        name, equals, text = pair.partition("=")
        if not equals:
            raise click.BadParameter(f"{name!r} has no value. Write NAME=VALUE, as in se=false.")
        try:
            parsed[name] = json.loads(f"[{text}]" if "," in text or not text else text.lower())
        except ValueError:
            parsed[name] = text
    return parsed or None


MODEL_OPTION = {"multiple": True, "callback": _parse_model_options}  # Click's settings of --option


def run_flags(
    only: Sequence[str] | None = None, without: Sequence[str] = ()
) -> Callable[[Command], Command]:
    """The flags of whatever runs a bundle. The command gets them as `running: RunOptions`."""
    settings: dict[str, dict[str, Any]] = {
        "backend": {"type": click.Choice(["auto", *BACKENDS])},
        "precision": {"type": PRECISION},
        "budget": {"type": BUDGET},
    }
    return flags(RunOptions, "running", only=only, without=without, settings=settings)


def decision_flags(
    only: Sequence[str] | None = None, without: Sequence[str] = ()
) -> Callable[[Command], Command]:
    """The command gets them as `decisions: DecisionOptions`."""
    return flags(DecisionOptions, "decisions", only=only, without=without)


def engine_flags() -> Callable[[Command], Command]:
    """The command gets them as `building: EngineOptions`."""
    return flags(EngineOptions, "building")


as_json = click.option("--json", "as_json", is_flag=True, help="Print JSON in place of a table.")
json_output = click.option(
    "-o", "--output", type=FILE, metavar="FILE", help="Also write the JSON here."
)
overwrite = click.option("--overwrite", is_flag=True, help="Replace the output if it exists.")
watch = click.option(
    "--watch",
    is_flag=True,
    help="Stay, and take each file that lands in the folder once it is whole.",
)
stack = click.option(
    "--stack",
    is_flag=True,
    help="The files, in order, or those in each folder are one scene's bands.",
)
