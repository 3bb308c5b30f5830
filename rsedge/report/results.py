"""Reading whatever a report can be made from."""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from rsedge.runs import METRICS
from rsedge.training.metrics import Metrics
from rsedge_runtime import RsedgeError
from rsedge_runtime.benchmarking.results import Benchmark, Comparison
from rsedge_runtime.bundle import MANIFEST, Bundle
from rsedge_runtime.bundle.manifest import Manifest
from rsedge_runtime.inference.evaluation import RESULT_FORMAT_VERSION, Evaluation
from rsedge_runtime.storage import records
from rsedge_runtime.tasks import TASKS

# By a key that only it has, the more particular first.
_KINDS = {
    "history": Metrics,
    "confusion": Evaluation,
    "results": Benchmark,
    "benchmarks": Comparison,
}
_REMEDY = "Give a run, a bundle, or the JSON of `benchmark` or `evaluate`."


@dataclass(frozen=True)
class Named:
    name: str
    result: Evaluation | Benchmark | Manifest


def read_results(paths: Sequence[Path]) -> list[Named]:
    results = []
    for path, name in zip(paths, _short_names(paths), strict=True):
        results += _read(path, name)
    return results


def _short_names(paths: Sequence[Path]) -> list[str]:
    """Each is named by as little of its path as tells them all apart."""
    places = []
    for path in paths:
        parts = path.resolve().parts
        is_named_by_folder = path.name in (METRICS, MANIFEST)
        places.append(parts[:-1] if is_named_by_folder else parts)
    depth = 1
    while len({place[-depth:] for place in places}) < len(set(places)):
        depth += 1
    return [str(Path(*place[-depth:])) for place in places]


def _read(path: Path, name: str) -> list[Named]:
    if (path / MANIFEST).is_file() or path.name == MANIFEST:
        return [Named(name, Bundle.open(path if path.is_dir() else path.parent).manifest)]
    file = path / METRICS if path.is_dir() else path
    if not file.is_file():
        raise RsedgeError(f"There is no {file}. {_REMEDY}")
    try:
        content = file.read_bytes()
        result: object = records.loads(_kind_of(content), content, RESULT_FORMAT_VERSION)
        if isinstance(result, Evaluation) and result.task not in TASKS:
            raise ValueError(f"there is no task {result.task!r}")
    except records.NewerFormatError as error:
        raise RsedgeError(f"{file} {error}") from error
    except (RecursionError, ValueError) as error:
        raise RsedgeError(f"{file} is damaged or not a result ({error}). {_REMEDY}") from error
    if isinstance(result, Comparison):
        return [Named(f"{name}, {bundle}", each) for bundle, each in result.benchmarks.items()]
    assert isinstance(result, (Evaluation, Benchmark))
    return [Named(name, result)]


def _kind_of(content: bytes) -> type[object]:
    document = json.loads(content)
    for key, kind in _KINDS.items():
        if isinstance(document, dict) and key in document:
            return kind
    raise ValueError("it has no figures of rsedge's")
