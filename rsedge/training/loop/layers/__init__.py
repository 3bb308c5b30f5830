"""Layers that compute otherwise for as long as a network trains."""
