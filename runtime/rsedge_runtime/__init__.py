"""Run rsedge bundles. Needs neither PyTorch nor the rest of rsedge.

Only the names in `__all__` are public.
"""

import os

# ONNX Runtime reads this when it is imported; its own switch can come too late. Every other rsedge
# package imports this one first.
os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")

from .bands import Bands
from .benchmarking import benchmark
from .classifier import Classifier, Prediction
from .engines import build
from .errors import BackendError, BundleError, ImageError, RsedgeError
from .mapping import map_archive, map_raster
from .preprocessing import Preprocessing
from .version import VERSION as __version__

__all__ = [
    "BackendError",
    "Bands",
    "BundleError",
    "Classifier",
    "ImageError",
    "Prediction",
    "Preprocessing",
    "RsedgeError",
    "__version__",
    "benchmark",
    "build",
    "map_archive",
    "map_raster",
]
