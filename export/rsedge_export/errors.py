"""The error of this package."""

from collections.abc import Iterator
from contextlib import contextmanager

from rsedge_runtime import RsedgeError

WITHOUT_INT8 = 'Leave INT8 out with `precisions=["fp32", "fp16"]`.'


class ExportError(RsedgeError):
    """A network can't be exported, or its export would not be accurate enough."""


@contextmanager
def as_export_error() -> Iterator[None]:
    try:
        yield
    except ExportError:
        raise
    except RsedgeError as error:
        raise ExportError(str(error)) from error
