"""Semi-supervised learning: unlabelled scenes, and their pseudo-labels."""
