"""Teachers: a classifier that was trained before, or a frozen foundation model."""
