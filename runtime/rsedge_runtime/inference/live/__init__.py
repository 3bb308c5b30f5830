"""Classifying a live source: its newest frames, with their times, lags and positions."""
