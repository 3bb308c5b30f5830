"""From a label table's file to its cells."""
