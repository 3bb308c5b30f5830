"""Multispectral drone cameras, which write a file for each band of a capture."""
