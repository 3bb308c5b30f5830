"""Comparisons with peers and with the papers. Run each as `python -m benchmarks.NAME`."""
