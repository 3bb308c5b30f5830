"""Weights that come without their network."""
