"""The error of this package."""

from rsedge_runtime import RsedgeError


class ExportError(RsedgeError):
    """A network can't be exported, or its export would not be accurate enough."""
