"""Writing finished graphs as a bundle."""
