"""From the scenes to the pixels and targets that each epoch shows."""
