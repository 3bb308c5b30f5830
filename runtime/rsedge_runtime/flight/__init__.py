"""Pictures from the air: where each was taken, and which ground its pixels show."""
