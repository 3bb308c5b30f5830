"""Packaging a bundle for a host that runs models itself."""
