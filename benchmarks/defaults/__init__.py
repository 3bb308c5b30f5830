"""The default model, in the field and within a limit."""
