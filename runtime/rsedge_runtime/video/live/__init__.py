"""A video as it arrives: over a network or through a pipe, with losses and breaks."""
