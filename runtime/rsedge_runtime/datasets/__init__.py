"""Labelled scenes: listing, sampling and loading them."""

from .data import Data
from .dataset import (
    Dataset,
    Scene,
    Scenes,
    check_class_count,
    class_indices,
    class_names,
    evaluation_set,
)
from .listing import files_of, path_cell, read_dataset, read_written, write_csv

__all__ = [
    "Data",
    "Dataset",
    "Scene",
    "Scenes",
    "check_class_count",
    "class_indices",
    "class_names",
    "evaluation_set",
    "files_of",
    "path_cell",
    "read_dataset",
    "read_written",
    "write_csv",
]
