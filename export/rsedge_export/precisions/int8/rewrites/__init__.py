"""Changes to an FP32 graph that keep its answers, and make it easier to quantise."""
