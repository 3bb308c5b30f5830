"""Semi-supervised learning: unlabelled scenes, and the pseudo-labels that they are given."""
