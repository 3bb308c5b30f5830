"""Run rsedge bundles. Needs neither PyTorch nor the rest of rsedge.

Only the names in `__all__` are public. Each loads on first use, so that a program which only
classifies starts sooner.
"""

import os
from typing import TYPE_CHECKING, Any

from ._version import VERSION as __version__
from .extras import load as _load

# ONNX Runtime reads this when it is imported; its own switch can come too late. Every other rsedge
# package imports this one first.
os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")

if TYPE_CHECKING:
    from .adaptation.adapting import Adaptation, Change, adapt
    from .adaptation.comparison import BundleComparison, Difference, compare
    from .adaptation.patching import patch
    from .adaptation.reviewing import Review, review
    from .backends.base import Engine, EngineSpeed
    from .benchmarking import benchmark
    from .benchmarking.results import (
        Benchmark,
        BenchmarkResult,
        BudgetResult,
        Conditions,
        GpuTime,
        Latency,
        TimeWindow,
    )
    from .bundle.manifest import (
        AppliedPatch,
        Calibration,
        Features,
        Graph,
        Manifest,
        OperatingPoint,
        StoredFile,
        Validation,
        Verification,
    )
    from .classifier import Classifier
    from .datasets import Dataset, Scene
    from .device.cuda import Gpu
    from .device.jetson import Jetson
    from .device.machine import Machine
    from .errors import BackendError, BundleError, ImageError, RsedgeError
    from .flight.live.source import Frame, LiveSource
    from .imagery.bands import Bands
    from .imagery.geo.positions import Position
    from .imagery.preprocessing import Preprocessing
    from .imagery.sources import ImageSource
    from .imagery.spec import Band, ImagerySpec
    from .inference.conformal import Keeping
    from .inference.engines import build
    from .inference.evaluation import (
        ClassFigures,
        ConfidenceBin,
        Evaluation,
        ExitUse,
        Mistake,
        Robustness,
    )
    from .inference.live.prediction import LivePrediction
    from .inference.prediction import Prediction
    from .inference.streams.asynchronous import ResultStream
    from .inference.streams.live import LiveStream
    from .mapping import map_archive, map_raster
    from .mapping.flights import FlightMapper, map_flight
    from .mapping.flights.flight_map import FlightMap, PlacedPicture
    from .mapping.provenance import Provenance
    from .mapping.scene_map import Mapped, SceneMap
    from .watching import WatchedFolder

__all__ = [
    "Adaptation",
    "AppliedPatch",
    "BackendError",
    "Band",
    "Bands",
    "Benchmark",
    "BenchmarkResult",
    "BudgetResult",
    "BundleComparison",
    "BundleError",
    "Calibration",
    "Change",
    "ClassFigures",
    "Classifier",
    "Conditions",
    "ConfidenceBin",
    "Dataset",
    "Difference",
    "Engine",
    "EngineSpeed",
    "Evaluation",
    "ExitUse",
    "Features",
    "FlightMap",
    "FlightMapper",
    "Frame",
    "Gpu",
    "GpuTime",
    "Graph",
    "ImageError",
    "ImageSource",
    "ImagerySpec",
    "Jetson",
    "Keeping",
    "Latency",
    "LivePrediction",
    "LiveSource",
    "LiveStream",
    "Machine",
    "Manifest",
    "Mapped",
    "Mistake",
    "OperatingPoint",
    "PlacedPicture",
    "Position",
    "Prediction",
    "Preprocessing",
    "Provenance",
    "ResultStream",
    "Review",
    "Robustness",
    "RsedgeError",
    "Scene",
    "SceneMap",
    "StoredFile",
    "TimeWindow",
    "Validation",
    "Verification",
    "WatchedFolder",
    "__version__",
    "adapt",
    "benchmark",
    "build",
    "compare",
    "map_archive",
    "map_flight",
    "map_raster",
    "patch",
    "review",
]

_HOMES = {
    "adaptation.adapting": "Adaptation Change adapt",
    "adaptation.comparison": "BundleComparison Difference compare",
    "adaptation.patching": "patch",
    "adaptation.reviewing": "Review review",
    "backends.base": "Engine EngineSpeed",
    "inference.engines": "build",
    "benchmarking": "benchmark",
    "benchmarking.results": (
        "Benchmark BenchmarkResult BudgetResult Conditions GpuTime Latency TimeWindow"
    ),
    "bundle.manifest": (
        "AppliedPatch Calibration Features Graph Manifest OperatingPoint StoredFile Validation "
        "Verification"
    ),
    "datasets": "Dataset Scene",
    "device.cuda": "Gpu",
    "device.jetson": "Jetson",
    "device.machine": "Machine",
    "errors": "BackendError BundleError ImageError RsedgeError",
    "flight.live.source": "Frame LiveSource",
    "inference.live.prediction": "LivePrediction",
    "watching": "WatchedFolder",
    "imagery.bands": "Bands",
    "imagery.geo.positions": "Position",
    "imagery.preprocessing": "Preprocessing",
    "imagery.sources": "ImageSource",
    "imagery.spec": "Band ImagerySpec",
    "classifier": "Classifier",
    "inference.evaluation": "ClassFigures ConfidenceBin Evaluation ExitUse Mistake Robustness",
    "inference.conformal": "Keeping",
    "inference.streams.asynchronous": "ResultStream",
    "inference.streams.live": "LiveStream",
    "inference.prediction": "Prediction",
    "mapping": "map_archive map_raster",
    "mapping.flights": "FlightMapper map_flight",
    "mapping.flights.flight_map": "FlightMap PlacedPicture",
    "mapping.provenance": "Provenance",
    "mapping.scene_map": "Mapped SceneMap",
}


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})


if not TYPE_CHECKING:  # or a type checker would take any misspelt name

    def __getattr__(name: str) -> Any:
        for home, names in _HOMES.items():
            if name in names.split():
                return getattr(_load(f"{__name__}.{home}"), name)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
