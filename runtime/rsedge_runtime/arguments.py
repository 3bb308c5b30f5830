"""Checking what a program passes. NumPy's numbers are taken, and come back as Python's."""

import math
import numbers
import os
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeVar

from .errors import RsedgeError
from .redaction import is_url, redact_path

Value = TypeVar("Value")


def integer(name: str, value: object, least: int = 1) -> int:
    plain = _plain(value)
    if plain is None or not least <= plain < 2**32 or plain != int(plain):
        large = plain is not None and plain >= 2**32
        limit = "below 2^32" if large else f"of {least} or more"
        raise wrong(name, value, f"Give a whole number {limit}.")
    return int(plain)


def positive(name: str, value: object) -> float:
    return number(name, value, lambda x: x > 0, "a positive number")


def share(name: str, value: object) -> float:
    return number(name, value, lambda x: 0 <= x <= 1, "a share from 0 to 1")


def rate(name: str, value: object) -> float:
    return number(name, value, lambda x: 0 < x < 1, "a share between 0 and 1, such as 0.05")


def number(
    name: str,
    value: object,
    allowed: Callable[[float], bool] = lambda _: True,
    kind: str = "a finite number",
) -> float:
    plain = _plain(value)
    if plain is None or not -math.inf < plain < math.inf or not allowed(plain):
        raise wrong(name, value, f"Give {kind}.")
    return plain


def text(name: str, value: object) -> str:
    if not isinstance(value, str):
        raise wrong(name, value, "Give a string.")
    return str(value) if type(value).__module__ == "numpy" else value


def path(name: str, value: object) -> Path:
    if not isinstance(value, (str, os.PathLike)):
        raise wrong(name, value, "Give a path.")
    typed = os.fsdecode(value)
    if is_url(typed):
        raise RsedgeError(
            f"{redact_path(typed)} is a URL, but a path on this machine is needed here. "
            "Download the file, or give a local path."
        )
    return Path(typed)


def instance(name: str, value: object, kind: type[Value]) -> Value:
    if not isinstance(value, kind):
        raise wrong(name, value, f"Give a {kind.__name__}.")
    return value


def several(name: str, value: object, check: Callable[[str, object], Value]) -> tuple[Value, ...]:
    """One value stands for a list of one. Letters are never taken for items."""
    single = isinstance(value, (str, bytes)) or getattr(value, "ndim", None) == 0
    items = value if isinstance(value, Iterable) and not single else [value]
    return tuple(check(name, item) for item in items)


def optional(check: Callable[..., Value], name: str, value: object, *more: Any) -> Value | None:
    return None if value is None else check(name, value, *more)


def set_fields(record: object, **checked: object) -> None:
    """Store the checked values in a frozen dataclass, from its `__post_init__`."""
    for name, value in checked.items():
        object.__setattr__(record, name, value)


@contextmanager
def as_value_error() -> Iterator[None]:
    """For the records that files hold, whose readers add the file's name."""
    try:
        yield
    except RsedgeError as error:
        raise ValueError(str(error).rstrip(".")) from None


def wrong(name: str, value: object, remedy: str) -> RsedgeError:
    shown = str(value) if isinstance(value, numbers.Number) else repr(value)
    shown = shown if len(shown) <= 60 else f"a {type(value).__name__}"
    return RsedgeError(f"`{name}` is {shown}. {remedy}")


def _plain(value: Any) -> float | None:
    if getattr(value, "ndim", None) == 0:  # a scalar of NumPy or PyTorch
        value = value.item()
    if isinstance(value, numbers.Integral):
        return int(value)
    return float(value) if isinstance(value, numbers.Real) else None
