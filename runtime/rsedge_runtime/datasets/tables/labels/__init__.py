"""From a label table's cells to classes."""
