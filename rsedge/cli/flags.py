"""Flags that are made from option groups, and a help page that lists them under their titles."""

from collections.abc import Callable, Mapping, Sequence
from functools import wraps
from pathlib import Path
from typing import Any, TypeVar, cast

import click

from rsedge.cli.messages import in_flags
from rsedge_runtime import arguments
from rsedge_runtime.option_groups import Kind, Option, OptionGroup

Function = TypeVar("Function", bound=Callable[..., Any])

_COMMON = "Options"


class _LocalPath(click.Path):
    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        return arguments.path("path", value)


# Whether a path exists is not a question of usage: the library says what is wrong with it.
PATH = _LocalPath(readable=False)


class CommaList(click.ParamType):  # type: ignore[type-arg]  # generic only from click 8.4
    """`a,b,c` as a tuple of some other type."""

    name = "a,b,c"

    def __init__(self, item: Any, distinct: bool = False) -> None:
        self.item = item
        self._distinct = distinct

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        parts = value.split(",") if isinstance(value, str) else value
        items = [self.item.convert(str(part).strip(), param, ctx) for part in parts]
        return tuple(dict.fromkeys(items) if self._distinct else items)


class TitledOption(click.Option):
    def __init__(self, *names: Any, title: str, **settings: Any) -> None:
        super().__init__(*names, **settings)
        self.title = title


class TitledCommand(click.Command):
    """Its help has its own flags first, and then each group's under its title."""

    def sections(self, ctx: click.Context) -> dict[str, list[tuple[str, str]]]:
        found: dict[str, list[tuple[str, str]]] = {_COMMON: []}
        for parameter in self.get_params(ctx):
            if isinstance(parameter, click.Option) and (record := parameter.get_help_record(ctx)):
                title = parameter.title if isinstance(parameter, TitledOption) else _COMMON
                found.setdefault(title, []).append((record[0], in_flags(record[1])))
        return found

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        for title, rows in self.sections(ctx).items():
            with formatter.section(title):
                formatter.write_dl(rows)


def flags(
    group: type[OptionGroup],
    parameter: str,
    *,
    only: Sequence[str] | None = None,
    without: Sequence[str] = (),
    settings: Mapping[str, Mapping[str, Any]] | None = None,
) -> Callable[[Function], Function]:
    """Give a command a group's flags. Its function gets the group, as `parameter`.

    `settings` has Click's settings for an option that a command line spells in its own way.
    """
    chosen = [each for each in group.declared() if only is None or each.name in only]
    chosen = [each for each in chosen if each.name not in without]

    def decorate(function: Function) -> Function:
        @wraps(function)
        def gathered(**values: Any) -> Any:
            own = {each.name: values.pop(each.name) for each in chosen}
            return function(**values, **{parameter: group(**own)})

        for each in reversed(chosen):
            _flag(each, group.title, (settings or {}).get(each.name, {}))(gathered)
        return cast(Function, gathered)

    return decorate


def _flag(option: Option, title: str, own: Mapping[str, Any]) -> Callable[..., Any]:
    flag = option.flag
    settings: dict[str, Any] = {"default": option.default, "help": option.help}
    if option.kind.base is not bool:
        settings |= {"type": _type(option.kind), "metavar": option.metavar, "show_default": True}
        if option.kind.is_list and option.default is not None:
            settings["default"] = ",".join(map(str, option.default))
    elif option.default is False and "/" not in flag:
        settings["is_flag"] = True
    else:
        if "/" not in flag:
            flag = f"{flag}/--no-{flag.removeprefix('--')}"
        settings["show_default"] = option.default is not None
    return click.option(flag, option.name, cls=TitledOption, title=title, **(settings | dict(own)))


def _type(kind: Kind) -> Any:
    item: Any
    if kind.choices:
        item = click.Choice(kind.choices, case_sensitive=False)
    elif kind.base is Path:
        item = PATH
    elif kind.base is str:
        item = click.STRING
    elif kind.base is int:
        item = click.IntRange(min=None if kind.low is None else int(kind.low))
    elif kind.low is None:
        item = click.FLOAT
    else:
        item = click.FloatRange(kind.low, kind.high, kind.is_open_below, kind.is_open_above)
    return CommaList(item, distinct=bool(kind.choices)) if kind.is_list else item
