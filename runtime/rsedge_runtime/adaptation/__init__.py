"""Mending a deployed model: choosing scenes to label, refitting its last layer, and patching it."""
