"""What is done to pixels: rendering, resizing and cropping."""
