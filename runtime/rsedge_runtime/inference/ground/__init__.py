"""Results on the ground: where each lies, and those for the frames and tiles of a source."""
