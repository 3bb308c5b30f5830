"""These names have moved to output.py."""

from rsedge.cli.output import engine_table, graph_table, table

__all__ = ["engine_table", "graph_table", "table"]
