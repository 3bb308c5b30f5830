"""What untrained networks cost as they would be deployed: in INT8, from a file to a label."""

import sys
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np
from onnx import ModelProto

from rsedge.checkpoint import Description
from rsedge.models import create_model, model_spec
from rsedge.training.search.candidates import Cost, Trunk
from rsedge_export.graph.running import open_session
from rsedge_export.rehearsal import Rehearsal, at_size, rehearse, traced
from rsedge_runtime.backends.base import cpu_batch_size
from rsedge_runtime.bundle.manifest import INPUT_NAME
from rsedge_runtime.datasets import Scenes
from rsedge_runtime.datasets.sampling import balanced_order
from rsedge_runtime.imagery.matching.ground import on_any_ground
from rsedge_runtime.imagery.preprocessor import Preprocessor
from rsedge_runtime.parallel import batched

Network = Trunk | Description

_FILES = 12
_RUNTIME_FACTOR = 1.1  # for its threads and decisions, as measured on a cascade
_METADATA_MB = 0.005  # at most, of a graph with a few dozen classes
# Other programs don't add to processor time. Windows counts it in steps of 16 ms.
_clock = time.perf_counter if sys.platform == "win32" else time.thread_time


@dataclass(frozen=True)
class _Point:
    """One network at one size."""

    rehearsal: Rehearsal
    classify: Callable[[Sequence[Path]], None]


class CostMeter:
    """Between the sizes at which a network was measured, its costs follow the image's area."""

    def __init__(self, large: Description, training: Scenes) -> None:
        self._large = large
        self._training_images = len(training)
        self._files = [scene.path for scene in balanced_order(training)[:_FILES]]
        self._graphs: dict[str, ModelProto] = {}
        self._points: dict[tuple[str, int], _Point] = {}
        self._ms: dict[tuple[str, int], float] = {}

    def has(self, network: Network, size: int) -> bool:
        return (self._key(network), size) in self._points

    def add(self, network: Network, size: int) -> None:
        """It has a cost after the next `measure`."""
        if self.has(network, size):
            return
        key = self._key(network)
        if key not in self._graphs:
            module = create_model(network.model, len(self._large.classes), **self._options(network))
            self._graphs[key] = traced(module, self._large.preprocessing)
        preprocessing = replace(self._large.preprocessing, height=size, width=size)
        rehearsal = rehearse(at_size(self._graphs[key], size), preprocessing, self._training_images)
        session = open_session(rehearsal.graph, threads=1)
        reader = Preprocessor(on_any_ground(preprocessing))

        def classify(files: Sequence[Path]) -> None:
            for batch in batched(map(reader.prepare, files), cpu_batch_size(size, size)):
                session.run(None, {INPUT_NAME: np.stack(batch)})

        self._points[key, size] = _Point(rehearsal, classify)

    def measure(self, rounds: int) -> None:
        """All of them again and in turns, so that a busy machine slows them alike."""
        times = [{key: self._time(x) for key, x in self._points.items()} for _ in range(rounds)]
        self._ms = {key: median(each[key] for each in times) for key in self._points}

    def cost(self, network: Network, size: int) -> Cost:
        key = self._key(network)
        known = sorted(each for other, each in self._ms if other == key)

        def between(values: list[float]) -> float:
            return float(np.interp(size**2, np.square(known), values))

        rehearsals = [self._points[key, each].rehearsal for each in known]
        return Cost(
            ms=_RUNTIME_FACTOR * between([self._ms[key, each] for each in known]),
            mb=between([each.bytes / 1e6 for each in rehearsals]) + _METADATA_MB,
            macs=between([each.macs for each in rehearsals]),
        )

    def _options(self, network: Network) -> dict[str, Any]:
        return model_spec(network.model).input_options(self._large.preprocessing) | network.options

    def _key(self, network: Network) -> str:
        return f"{network.model} {sorted(self._options(network).items())}"

    def _time(self, point: _Point) -> float:
        point.classify(self._files[:1])  # which brings its weights back into the cache
        start = _clock()
        point.classify(self._files)
        return 1000 * (_clock() - start) / len(self._files)
