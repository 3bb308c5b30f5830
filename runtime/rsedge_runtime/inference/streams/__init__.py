"""Many images through one classifier: in order, or live from a camera."""
