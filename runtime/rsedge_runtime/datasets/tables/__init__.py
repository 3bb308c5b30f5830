"""Label tables: from their rows to scenes."""
