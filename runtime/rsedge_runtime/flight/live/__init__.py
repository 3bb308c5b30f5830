"""Frames as they arrive, each with its time and its camera's pose."""
