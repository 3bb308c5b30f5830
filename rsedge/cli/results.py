"""This name has moved to output.py."""

from rsedge.cli.output import as_document

__all__ = ["as_document"]
