"""Models for Triton Inference Server: the whole graph as one, or as an ensemble that batches."""
