"""Out-of-distribution (OOD) detection: the score by which a scene is marked as unknown."""
