"""One standard ONNX file that is the whole classifier, for a host in any language."""

from pathlib import Path

import numpy as np

from rsedge_export.errors import ExportError
from rsedge_export.graph.running import fetch, open_session
from rsedge_export.isolation import isolated
from rsedge_export.packaging.device import cpu_graph
from rsedge_export.packaging.hosted import Hosted
from rsedge_export.packaging.whole.decisions import PROBABILITIES
from rsedge_export.packaging.whole.pixels import input_shape
from rsedge_runtime.bundle import BUNDLE, Bundle
from rsedge_runtime.bundle.manifest import INPUT_NAME, Graph
from rsedge_runtime.storage.outputs.files import new_file
from rsedge_runtime.storage.outputs.naming import require_format

_TRIAL_SIZE = 37, 53


def graph_for(bundle: Bundle, precision: str | None) -> Graph:
    """No self-check runs where the file goes, so its graph must be right on every CPU."""
    graph = cpu_graph(bundle, precision)
    if graph.target == "cpu" and not graph.reduced_range:
        raise ExportError(
            f"{graph.name} is of an earlier release, and gives wrong answers on some CPUs without "
            'the runtime. Export the bundle again, or give `precision="fp32"` if it has that.'
        )
    return graph


def write(hosted: Hosted, target: Path, overwrite: bool) -> list[Path]:
    require_format(target, ("onnx",), "the package is an ONNX file")
    with new_file(target, overwrite, BUNDLE.own_files(hosted.bundle.path)) as file:
        file.write_bytes(isolated("Packaging", lambda: _tried(hosted)))
    return [target]


def _tried(hosted: Hosted) -> bytes:
    """A graph that ONNX Runtime can't run is an error here, and not on the device."""
    model = hosted.bundle.manifest.preprocessing
    shape = *_TRIAL_SIZE, int(input_shape(model)[2])
    image = np.random.default_rng(0).integers(0, 256, shape).astype(model.dtype)
    fetch(open_session(hosted.whole, 1), [PROBABILITIES], {INPUT_NAME: image})
    return bytes(hosted.whole.SerializeToString())
