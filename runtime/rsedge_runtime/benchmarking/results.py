"""What a benchmark reports. docs/benchmarking.md says how each figure is taken."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..machine import Machine


@dataclass(frozen=True)
class Latency:
    p50: float
    p90: float
    p99: float

    @classmethod
    def of(cls, seconds: Sequence[float]) -> "Latency":
        return cls(*(1000 * np.percentile(seconds, (50, 90, 99))).tolist())


@dataclass(frozen=True)
class Result:
    scope: str  # "network" or "files_to_labels"
    backend: str
    precision: str
    batch_size: int
    threads: int
    latency_ms: Latency
    images_per_second: float
    accuracy: float | None
    timed_runs: int
    warmup_runs: int
    load_ms: float
    peak_memory_mb: float | None


@dataclass(frozen=True)
class Benchmark:
    model: str
    input_shape: tuple[int, ...]
    images: int  # of the data; 0 without any
    machine: Machine
    results: tuple[Result, ...]  # the network alone, on prepared pixels
    files_to_labels: tuple[Result, ...]  # reading, decoding and resizing too
