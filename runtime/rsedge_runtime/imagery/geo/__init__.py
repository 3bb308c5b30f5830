"""Where things lie: georeferencing, positions and vector files."""
