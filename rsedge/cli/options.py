"""Options that several commands share."""

import json
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import click

from rsedge.cli.flags import PATH as PATH
from rsedge.cli.flags import CommaList, flags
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
FRAME_SIZE = _FrameSize()
PRECISION = click.Choice(PRECISIONS, case_sensitive=False)


def run_flags(
    only: Sequence[str] | None = None, without: Sequence[str] = ()
) -> Callable[[Command], Command]:
    """The flags of whatever runs a bundle. The command gets them as `running: RunOptions`."""
    settings: dict[str, dict[str, Any]] = {
        "backend": {"type": click.Choice(["auto", *BACKENDS])},
        "precision": {"type": PRECISION},
        "budget": {"type": _Budget(0, 1, min_open=True)},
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
tile_meters = click.option(
    "--tile-meters", type=click.FloatRange(0, min_open=True), metavar="M", help="On the ground."
)
weights = click.option(
    "--weights",
    metavar="FILE|none",
    help="Starting weights: a state dict or checkpoint, or 'none' for random ones.",
)


def rendering(command: Command) -> Command:
    """The options that feed other imagery to a model of colour pictures."""
    bands = click.option(
        "--bands", type=CommaList(POSITIVE), metavar="4,3,2", help="Red, green and blue, from 1."
    )
    ends = "The values that are black and white, for more than 8 bits."
    value_range = click.option(
        "--range", "value_range", type=CommaList(click.FLOAT), metavar="LOW,HIGH", help=ends
    )
    return bands(value_range(command))


def reading(command: Command) -> Command:
    """The options of whatever reads rasters."""
    nodata = click.option(
        "--nodata", type=float, metavar="V", help="A value that stands for no data."
    )
    scaled = click.option(
        "--scaled/--no-scaled", default=None, help="Apply each file's scale and offset."
    )
    return nodata(scaled(command))


stack = click.option(
    "--stack",
    is_flag=True,
    help="The files, in order, or those in each folder are one scene's bands.",
)
columns = click.option(
    "--columns",
    metavar="PATH,LABEL",
    help="A table's columns, by name or number; or the class folders' level, as path,folder2.",
)


def data(command: Command) -> Command:
    """The options of whatever takes DATA."""
    images = click.option("--images", type=PATH, metavar="DIR", help="Where a table's images lie.")
    return images(columns(reading(stack(command))))


def _parse_model_options(_ctx: object, _option: object, pairs: tuple[str, ...]) -> Any:
    parsed = {}
    for name, equals, text in (pair.partition("=") for pair in pairs):
        if not equals:
            raise click.BadParameter(f"{name!r} has no value. Write NAME=VALUE, as in se=false.")
        try:
            parsed[name] = json.loads(f"[{text}]" if "," in text or not text else text.lower())
        except ValueError:
            parsed[name] = text
    return parsed or None


model_options = click.option(
    "--option",
    "options",
    multiple=True,
    metavar="NAME=VALUE",
    callback=_parse_model_options,
    help="A model's option, as `rsedge models` lists them. May be repeated.",
)
