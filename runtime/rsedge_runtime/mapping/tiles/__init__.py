"""Laying tiles over a raster or an area, and classifying them."""
