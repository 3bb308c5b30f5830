"""What a benchmark reports. docs/benchmarking.md says how each figure is taken."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..device.machine import Machine
from ..inference.evaluation import ExitUse

LEAST_PROCESSOR_SHARE = 0.85  # below which a time says more of the other work than of the model


@dataclass(frozen=True)
class Latency:
    """Percentiles of a time, in milliseconds.

    Attributes:
        p50: The median.
        p90: The 90th percentile.
        p99: The 99th percentile.
    """

    p50: float
    p90: float
    p99: float

    @classmethod
    def of(cls, seconds: Sequence[float]) -> "Latency":
        p50, p90, p99 = (1000 * np.percentile(seconds, (50, 90, 99))).tolist()
        return cls(p50=p50, p90=p90, p99=p99)


@dataclass(frozen=True)
class GpuTime:
    """A batch's time by CUDA events, and the mode that it was taken in.

    Attributes:
        compute_ms: The engine alone: trtexec's "GPU Compute Time".
        with_transfers_ms: With the copies in and out: trtexec's "Latency".
        cuda_graph: Whether every launch was a CUDA graph.
        transfers: Whether the copies were made. They always are.
        max_batch: The engine's largest batch.
        dla_core: The DLA core, or None on the GPU.
    """

    compute_ms: Latency
    with_transfers_ms: Latency
    cuda_graph: bool
    transfers: bool
    max_batch: int
    dla_core: int | None = None


@dataclass(frozen=True)
class Conditions:
    """What the sensors showed under load. What they don't measure is None, and not in the JSON.

    Attributes:
        power_w: The mean power.
        power_source: What it is the power of.
        energy_mj_per_image: Mean power over throughput, idle draw included.
        temperature_c: The highest.
        gpu_clock_mhz: The mean.
        gpu_memory_mb: The most that all processes used of a desktop GPU.
        shared_memory_mb: The most that was used of a Jetson's RAM.
        throttled_by: Some of "power", "heat" and "hardware".
    """

    power_w: float | None = None
    power_source: str | None = None
    energy_mj_per_image: float | None = None
    temperature_c: float | None = None
    gpu_clock_mhz: float | None = None
    gpu_memory_mb: float | None = None
    shared_memory_mb: float | None = None
    throttled_by: tuple[str, ...] | None = None


@dataclass(frozen=True)
class TimeWindow:
    """One part of a long run.

    Attributes:
        until_s: When it ended, from the start of the load.
        images_per_second: Its throughput.
        conditions: What the sensors showed in it.
    """

    until_s: float
    images_per_second: float
    conditions: Conditions | None = None


@dataclass(frozen=True)
class BenchmarkResult:
    """One row of a benchmark. Each figure was measured under this row's conditions.

    Attributes:
        scope: "network" for the network alone, "files_to_labels" or "frame_to_label".
        backend: What ran the network.
        precision: "fp32", "fp16" or "int8".
        batch_size: As asked; from files to labels, the stream's.
        threads: The cores that it used.
        latency_ms: Of one batch; from files to labels, of one file.
        images_per_second: The throughput.
        accuracy: On all of the data, or None without any.
        timed_runs: How many runs the latency stands on.
        warmup_runs: How many came before them.
        load_ms: The time to open the `Classifier`.
        peak_memory_mb: The process's peak resident memory, or None on Windows.
        budget: As asked, or what "auto" came to.
        deadline_ms: As asked.
        exits: With early exits and data, where the images left.
        gpu: The time on the device, with TensorRT.
        conditions: Power, temperature and clock, where there are sensors.
        timeline: The parts of a run of five seconds or more.
        processor_share: How much of its threads' cores other work left to it, from 0 to 1. It is
            measured on Linux.
    """

    scope: str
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
    peak_memory_mb: float | None = None
    budget: float | None = None
    deadline_ms: float | None = None
    exits: ExitUse | None = None
    gpu: GpuTime | None = None
    conditions: Conditions | None = None
    timeline: tuple[TimeWindow, ...] | None = None
    processor_share: float | None = None

    @property
    def disturbed(self) -> bool:
        """Whether other work took so much of the processor that its times don't count."""
        return self.processor_share is not None and self.processor_share < LEAST_PROCESSOR_SHARE

    @property
    def title(self) -> str:
        """Such as "int8, batch 8"."""
        if self.scope == "network":
            return f"{self.precision}, batch {self.batch_size}"
        return f"{self.precision}, {self.scope.replace('_', ' ')}"


@dataclass(frozen=True)
class BudgetResult:
    """A model with early exits at one budget: the network alone, on prepared scenes.

    Attributes:
        backend: What ran the network.
        precision: "fp32", "fp16" or "int8".
        budget: The mean cost that was asked for, as a share of full depth.
        accuracy: At that budget, with no deadline.
        exits: Where the images left, and what that cost.
        ms_per_image: In a stream.
        speed_up: Over full depth.
        processor_share: As in `BenchmarkResult`.
    """

    backend: str
    precision: str
    budget: float
    accuracy: float
    exits: ExitUse
    ms_per_image: float
    speed_up: float
    processor_share: float | None = None


@dataclass(frozen=True)
class Benchmark:
    """All that `benchmark` measured.

    Attributes:
        model: The network's name.
        input_shape: Its height, width and bands.
        images: How many the data has; 0 without any.
        machine: What it ran on.
        results: The network alone, on prepared pixels, for each precision and batch size.
        files_to_labels: With reading, decoding and resizing, for each precision. It needs data.
        budgets: With early exits and data, the curve of accuracy against cost.
        frame_size: The height and width of the camera frame that was timed.
        frame_to_label: From that frame, through its resize, for each precision.
        graph_bytes: Each precision's size.
        data_digest: Of the data's file names and labels. Accuracies compare only where it is equal.
    """

    model: str
    input_shape: tuple[int, ...]
    images: int
    machine: Machine
    results: tuple[BenchmarkResult, ...]
    files_to_labels: tuple[BenchmarkResult, ...]
    budgets: tuple[BudgetResult, ...] | None = None
    frame_size: tuple[int, ...] | None = None
    frame_to_label: tuple[BenchmarkResult, ...] | None = None
    graph_bytes: dict[str, int] | None = None
    data_digest: str | None = None

    @property
    def rows(self) -> tuple[BenchmarkResult, ...]:
        """Those of every scope."""
        return self.results + self.files_to_labels + (self.frame_to_label or ())


@dataclass(frozen=True)
class Comparison:
    """What `rsedge benchmark` measures of several bundles."""

    benchmarks: dict[str, Benchmark]  # by the bundle's path
