"""What the validation set decides: temperatures, exit thresholds and the OOD detector."""
