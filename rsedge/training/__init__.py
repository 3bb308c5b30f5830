"""Training: from `DATA` to a run folder."""
