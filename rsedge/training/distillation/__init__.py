"""Knowledge distillation, from a trained classifier or a frozen foundation model."""
