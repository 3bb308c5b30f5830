"""The most accurate model within a limit on its time or size."""
