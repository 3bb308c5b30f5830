"""A benchmark's scenes, prepared before the clock starts."""

import hashlib
from collections.abc import Sequence

import numpy as np

from ..backends.batch import Batch
from ..bundle.manifest import Manifest
from ..datasets import Scene
from ..datasets.loading import prepare_scenes
from ..imagery.preprocessing import Preprocessing, with_reading
from ..imagery.preprocessor import Preprocessor
from ..options import ReadOptions


def prepared(
    scenes: Sequence[Scene], manifest: Manifest, reading: Preprocessing, rendering: ReadOptions
) -> Batch:
    """With the `nodata` and `scaled` of `reading`."""
    models = (with_reading(each, reading.nodata, reading.scaled) for each in manifest.inputs)
    inputs = (Preprocessor(model, rendering) for model in models)
    return Batch.of([np.stack(list(prepare_scenes(scenes, each))) for each in inputs])


def data_digest(scenes: Sequence[Scene]) -> str:
    """The same on every machine that has these scenes, wherever they lie."""
    names = sorted((scene.path.stem, scene.label or "") for scene in scenes)
    return hashlib.sha256(ascii(names).encode()).hexdigest()[:16]
