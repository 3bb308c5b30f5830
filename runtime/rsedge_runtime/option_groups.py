"""Option groups: a frozen dataclass is the one home of an option's name, default, range and help.

A public function takes a group's fields as keywords (`takes`), a command takes them as flags
(`rsedge.cli.flags`), and everything behind those takes the group itself.
"""

import dataclasses
import inspect
import textwrap
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, partial, wraps
from pathlib import Path
from typing import Any, ClassVar, NamedTuple, ParamSpec, TypeVar

from . import arguments
from .errors import join_names

Group = TypeVar("Group", bound="OptionGroup")
Class = TypeVar("Class", bound=type)
Value = TypeVar("Value")
Parameters = ParamSpec("Parameters")


@dataclass(frozen=True)
class Kind:
    """The values that an option takes. `check` gets its name and a value, and normalises that."""

    base: type  # of one value, as a flag parses it
    check: Callable[[str, Any], Any]
    low: float | None = None
    high: float | None = None
    is_open_below: bool = False
    is_open_above: bool = False
    choices: tuple[str, ...] = ()
    is_list: bool = False


SWITCH = Kind(bool, lambda _, value: bool(value))
TEXT = Kind(str, arguments.text)
PATH = Kind(Path, arguments.path)
NUMBER = Kind(float, arguments.number)
POSITIVE = Kind(float, arguments.positive, low=0, is_open_below=True)
SHARE = Kind(float, arguments.share, low=0, high=1)
RATE = Kind(float, arguments.rate, low=0, high=1, is_open_below=True, is_open_above=True)


def integer(least: int = 1) -> Kind:
    return Kind(int, partial(arguments.integer, least=least), low=least)


def one_of(*choices: str) -> Kind:
    def check(name: str, value: object) -> str:
        if not isinstance(value, str) or value not in choices:
            raise arguments.wrong(name, value, f"Use one of {join_names(choices)}.")
        return str(value)

    return Kind(str, check, choices=choices)


def list_of(item: Kind) -> Kind:
    check = partial(arguments.several, check=item.check)
    return dataclasses.replace(item, check=check, is_list=True)


class Option(NamedTuple):
    """One field of a group."""

    group: type["OptionGroup"]
    name: str
    default: Any
    annotation: Any
    kind: Kind
    help: str
    flag: str
    metavar: str | None


def option(
    default: Value, kind: Kind, help: str, *, flag: str | None = None, metavar: str | None = None
) -> Value:
    """Declare a field. `help` names other options as messages do, in backticks.

    `flag` is for one that is not the field's name with hyphens. A switch whose default is not
    False also gets its --no- form, unless `flag` has both, as in "--bgr/--rgb".
    """
    metadata = {"kind": kind, "help": help, "flag": flag, "metavar": metavar}
    return dataclasses.field(default=default, metadata=metadata)


@dataclass(frozen=True, kw_only=True)
class OptionGroup:
    """Making one checks each value that is not None, and stores it in its plain form."""

    title: ClassVar[str]  # of its flags in --help

    def __post_init__(self) -> None:
        for each in self.declared():
            value = getattr(self, each.name)
            if value is not None or each.default is not None:
                object.__setattr__(self, each.name, each.kind.check(each.name, value))

    @classmethod
    @cache
    def declared(cls) -> tuple[Option, ...]:
        return tuple(
            Option(
                group=cls,
                name=field.name,
                default=field.default,
                annotation=field.type,
                kind=field.metadata["kind"],
                help=field.metadata["help"],
                flag=field.metadata["flag"] or "--" + field.name.replace("_", "-"),
                metavar=field.metadata["metavar"],
            )
            for field in dataclasses.fields(cls)
            if "kind" in field.metadata
        )

    @classmethod
    def among(cls: type[Group], keywords: Mapping[str, Any]) -> Group:
        """The group of those keywords that are its own."""
        names = {each.name for each in cls.declared()}
        return cls(**{name: value for name, value in keywords.items() if name in names})

    def keywords(self) -> dict[str, Any]:
        return {each.name: getattr(self, each.name) for each in self.declared()}


def takes(
    *groups: type[OptionGroup], without: Sequence[str] = ()
) -> Callable[[Callable[Parameters, Value]], Callable[Parameters, Value]]:
    """For a public function whose `**options` are the fields of these groups.

    Other keywords are refused, and its signature and docstring list these. A keyword that the
    function names itself stays its own.
    """

    def decorate(function: Callable[Parameters, Value]) -> Callable[Parameters, Value]:
        own = inspect.signature(function)
        named = [each for each in own.parameters.values() if each.kind is not each.VAR_KEYWORD]
        skipped = {*without, *(each.name for each in named)}
        options = {x.name: x for group in groups for x in group.declared() if x.name not in skipped}
        signature = own.replace(parameters=[*named, *map(_parameter, options.values())])
        known = frozenset(signature.parameters)

        @wraps(function)
        def checked(*values: Parameters.args, **keywords: Parameters.kwargs) -> Value:
            if unknown := keywords.keys() - known:
                raise TypeError(
                    f"{function.__qualname__}() got an unexpected keyword argument {min(unknown)!r}"
                )
            return function(*values, **keywords)

        checked.__annotations__ = {
            name: hint
            for name, hint in function.__annotations__.items()
            if name in known or name == "return"
        } | {each.name: each.annotation for each in options.values()}
        checked.__doc__ = with_arguments(function.__doc__, list(options.values()))
        vars(checked).update(__signature__=signature, options=tuple(options.values()))
        return checked

    return decorate


def documenting_init(kind: Class) -> Class:
    """For a class whose `__init__` has `takes`, and whose own docstring lists the arguments."""
    kind.__doc__ = with_arguments(kind.__doc__, vars(kind)["__init__"].options)
    return kind


def with_arguments(docstring: str | None, options: Sequence[Option]) -> str | None:
    """The docstring with these options at the end of its `Args`."""
    if docstring is None:
        return None
    before, title, rest = inspect.cleandoc(docstring).partition("Args:\n")
    entries, gap, after = rest.partition("\n\n")
    wrap = partial(textwrap.fill, width=96, initial_indent=" " * 4, subsequent_indent=" " * 8)
    added = [wrap(f"{each.name}: {each.help}", break_on_hyphens=False) for each in options]
    return before + title + "\n".join([entries, *added]) + gap + after


def _parameter(each: Option) -> inspect.Parameter:
    kind = inspect.Parameter.KEYWORD_ONLY
    return inspect.Parameter(each.name, kind, default=each.default, annotation=each.annotation)
