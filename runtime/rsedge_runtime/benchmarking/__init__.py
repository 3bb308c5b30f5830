"""Speed, accuracy and memory of a bundle on this machine."""

import math
import os
from collections.abc import Sequence
from dataclasses import replace

from ..backends import choose_backend
from ..bundle import Bundle
from ..datasets import class_indices, read_dataset
from ..errors import RsedgeError
from ..machine import describe_machine
from ..parallel import usable_cores
from ..progress import track
from ..sampling import balanced_order
from .isolation import measure_in_fresh_process
from .measure import Case
from .results import Benchmark

DEFAULT_BATCH_SIZES = (1, 8, 32)
DEFAULT_DURATION = 2.0


def benchmark(
    bundle: str | os.PathLike[str],
    data: str | os.PathLike[str] | None = None,
    *,
    backend: str = "auto",
    precisions: Sequence[str] | None = None,
    batch_sizes: Sequence[int] = DEFAULT_BATCH_SIZES,
    threads: int | None = None,
    duration: float = DEFAULT_DURATION,
) -> Benchmark:
    """Time each precision at each batch size for `duration` seconds, as `rsedge benchmark` does.

    Labelled `data` adds the accuracy, and the speed from files to labels.
    """
    if min(batch_sizes, default=0) < 1:
        raise RsedgeError(f"The batch sizes are {list(batch_sizes)}. Give sizes of 1 or more.")
    if not 0 < duration < math.inf:
        raise RsedgeError(f"The duration is {duration}. Give a positive number of seconds.")
    opened, kind = Bundle.open(bundle), choose_backend(backend)
    manifest = opened.manifest
    scenes = () if data is None else balanced_order(read_dataset(data).for_evaluation)
    class_indices(scenes, manifest.classes)  # an unknown class is refused before any timing

    cases = []
    for precision in precisions or manifest.precisions:
        opened.graph(precision, kind.target)
        case = Case(opened.path, kind.name, precision, threads or usable_cores(), duration)
        cases += [replace(case, scenes=scenes)] if scenes else []
        cases += [replace(case, batch_size=size) for size in batch_sizes]
    rows = [measure_in_fresh_process(case) for case in track(cases, "Timing", len(cases), "case")]

    from_files = {row.precision: row for row in rows if row.scope == "files_to_labels"}
    accuracy = {precision: row.accuracy for precision, row in from_files.items()}
    return Benchmark(
        model=manifest.model,
        input_shape=manifest.preprocessing.shape,
        images=len(scenes),
        machine=describe_machine(),
        results=tuple(
            replace(row, accuracy=accuracy.get(row.precision))
            for row in rows
            if row.scope == "network"
        ),
        files_to_labels=tuple(from_files.values()),
    )
