"""Running a graph on the CPU, with the runtime's own settings."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from onnx import ModelProto, helper

from rsedge_export.errors import ExportError
from rsedge_export.graphs import GraphView
from rsedge_runtime.backends.cpu import cpu_session
from rsedge_runtime.bundle import Logits
from rsedge_runtime.errors import first_line
from rsedge_runtime.manifest import INPUT_NAME
from rsedge_runtime.parallel import ordered_map, usable_cores
from rsedge_runtime.preprocessing import Pixels
from rsedge_runtime.progress import track


@dataclass(frozen=True)
class Extent:
    """The values that a tensor took, and how many it has for one image."""

    low: float
    high: float
    size: int

    @property
    def peak(self) -> float:
        return float(np.maximum(-self.low, self.high))


def run(model: ModelProto, images: Pixels, batch_size: int = 1, label: str | None = None) -> Logits:
    """The logits of all images. A `label` adds a progress bar."""
    session = _session(model, threads=1)
    batches = [images[i : i + batch_size] for i in range(0, len(images), batch_size)]
    results = ordered_map(lambda b: session.run(None, {INPUT_NAME: b})[0], batches, usable_cores())
    return np.concatenate(list(track(results, label, len(batches)) if label else results))


def activations(
    model: ModelProto, tensors: Sequence[str], images: Pixels
) -> Iterator[dict[str, NDArray[Any]]]:
    """The named tensors for each image in turn: all at once would take gigabytes."""
    exposed = ModelProto()
    exposed.CopyFrom(model)
    hidden = set(tensors) - {output.name for output in model.graph.output}
    exposed.graph.output.extend(map(helper.make_empty_tensor_value_info, sorted(hidden)))
    session = _session(exposed, usable_cores())
    for image in track(images, "Observing", len(images)):
        yield dict(zip(tensors, session.run(tensors, {INPUT_NAME: image[None]}), strict=True))


def observe(model: ModelProto, images: Pixels) -> dict[str, Extent]:
    """The extent of every float tensor. A NaN anywhere makes its bounds NaN."""
    extents: dict[str, Extent] = {}
    for values in activations(model, GraphView(model).float_tensors(), images):
        for name, value in values.items():
            seen = extents.get(name, Extent(0.0, 0.0, value.size))
            value = value.astype(np.float32, copy=False)
            low, high = value.min(initial=seen.low), value.max(initial=seen.high)
            extents[name] = Extent(float(low), float(high), value.size)
    return extents


def _session(model: ModelProto, threads: int) -> Any:
    try:
        return cpu_session(model.SerializeToString(), threads)
    except Exception as error:  # ONNX Runtime's errors have no base of their own
        raise ExportError(
            f"ONNX Runtime can't load the exported graph ({first_line(error)}). "
            "Upgrade onnxruntime, or choose another model."
        ) from error
