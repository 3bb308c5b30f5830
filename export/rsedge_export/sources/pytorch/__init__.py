"""PyTorch's modules and programs."""
