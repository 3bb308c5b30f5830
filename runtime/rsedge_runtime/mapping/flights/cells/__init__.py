"""From placed tiles to a map's cells."""
