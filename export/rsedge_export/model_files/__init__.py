"""Reading files of weights safely, for export and for training alike."""
