"""Corrupted images: scenes as a worse sensor gives them, and frames that hold no scene at all."""
