"""Outputs that appear whole or not at all, and replace nothing of the user's."""
