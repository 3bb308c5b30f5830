"""The errors that rsedge raises. Each message names the cause and the remedy.

A message names an argument as Python has it, in backticks: `tile`, or `backend="cpu"`. The command
line shows those as its flags.
"""

import re
from collections.abc import Iterable

from .redaction import redact, redact_path


class RsedgeError(Exception):
    """The base of every error that bad input or a missing dependency causes.

    A URL in its message has no password, token or signature.
    """

    def __init__(self, *args: object) -> None:
        super().__init__(*(redact(x) if isinstance(x, str) else x for x in args))


class ImageError(RsedgeError):
    """One image or raster can't be read. It holds no image data, so it is cheap to keep.

    Attributes:
        reason: The cause and the remedy.
        path: The file, or None for an image that was given in memory. A URL has no credentials.
        keep: Always True, as in a `Prediction`: what can't be read may be wanted.
    """

    keep = True

    def __init__(self, reason: str, path: str | None = None) -> None:
        self.reason = redact(reason)
        self.path = redact_path(path) if isinstance(path, str) else path
        super().__init__(self.reason, self.path)

    def __str__(self) -> str:
        return f"{self.path}: {self.reason}" if self.path else self.reason


class BundleError(RsedgeError):
    """A bundle is missing, damaged or too new."""


class BackendError(RsedgeError):
    """A backend can't run here, fails the bundle's check samples, or gives NaN."""


class UnavailableError(BackendError):
    """Something that a backend needs is absent or broken on this machine."""

    def __init__(self, cause: str, remedy: str, installed: bool = True) -> None:
        super().__init__(cause, remedy, installed)
        self.cause, self.remedy = cause, remedy
        self.installed = installed  # False if nobody meant this machine to have it

    def __str__(self) -> str:
        return f"{self.cause}. {self.remedy}"


def join_names(names: Iterable[object], most: int = 8, separator: str = ", ") -> str:
    """Join names for a message, cutting a long list short."""
    shown = [str(name) for name in names]
    if len(shown) > most:
        shown[most:] = [f"and {len(shown) - most} more"]
    return separator.join(shown)


def first_line(error: BaseException) -> str:
    """The gist of another library's error, for quoting in a message."""
    return next(iter(str(error).strip().splitlines()), type(error).__name__).rstrip(".")


def is_out_of_memory(error: BaseException) -> bool:
    """Other libraries raise a RuntimeError, of many kinds, for a failed allocation."""
    words = r"out of memory|can't allocate memory|_STATUS_ALLOC_FAILED"
    says_so = isinstance(error, RuntimeError) and re.search(words, str(error)) is not None
    return says_so or isinstance(error, MemoryError)
