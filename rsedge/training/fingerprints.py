"""Digests that tell whether two runs, or two machines, have the same data."""

import hashlib
import os
from collections.abc import Sequence
from pathlib import Path

from rsedge.training.config import Settings
from rsedge.training.distillation.naming import trained_checkpoint
from rsedge_runtime.datasets import Dataset, files_of
from rsedge_runtime.datasets.copies import file_digest
from rsedge_runtime.device.cores import usable_cores
from rsedge_runtime.parallel import ordered_map
from rsedge_runtime.progress import track


def fingerprint(dataset: Dataset) -> str:
    """Of each part's labels and file names."""
    parts = (dataset.train, dataset.val, dataset.test)
    names = [[(scene.label, scene.path.name) for scene in part] for part in parts]
    return hashlib.sha256(ascii(names).encode()).hexdigest()


def content_fingerprint(dataset: Dataset, settings: Settings, unlabelled: Sequence[Path]) -> str:
    """Of the bytes of the images in their order, of the teacher, and of the unlabelled's names."""
    files = [*files_of(dataset), *filter(None, [trained_checkpoint(settings)])]
    digests = track(ordered_map(file_digest, files, usable_cores()), "Hashing", len(files))
    names = (os.fsencode(path.name) for path in unlabelled)  # rasters may be too large to hash
    return hashlib.sha256(b"".join([*digests, *names])).hexdigest()
