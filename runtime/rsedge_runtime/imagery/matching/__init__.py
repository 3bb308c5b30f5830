"""Matching a source to what a model was trained on: bands, units, nodata and ground size."""
