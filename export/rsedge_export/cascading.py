"""Exporting two models as a cascade: each by itself, and then both as one."""

import os
import tempfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from rsedge_export.errors import ExportError
from rsedge_export.isolation import isolated
from rsedge_export.packaging.cascade import for_both, require_alike, write_cascade
from rsedge_export.packaging.validating import Plan
from rsedge_runtime import Preprocessing
from rsedge_runtime.bundle import BUNDLE, MANIFEST, Bundle
from rsedge_runtime.bundle.manifest import Manifest
from rsedge_runtime.datasets import Dataset
from rsedge_runtime.progress import log

_FEW_SCENES = 80


@dataclass(frozen=True)
class Second:
    """The large model, before it is written."""

    classes: Sequence[str]
    preprocessing: Preprocessing
    dataset: Dataset
    plan: Plan
    write: Callable[[Path], Manifest]


class First:
    """The argument `first`. `shared` are the arguments of `export` that hold for both models.

    `one_split` says that the split of `calibration` was given as that of both.
    """

    def __init__(self, first: Any, shared: Mapping[str, Any], one_split: bool = True) -> None:
        self._one_split = one_split
        self._own = dict(first) if isinstance(first, Mapping) else {"network": first}
        if "network" not in self._own or self._own.keys() & {"output", "first", "frame_size"}:
            raise ExportError("As a dict, `first` has a network, and the arguments describing it.")
        self._shared, network = shared, self._own["network"]
        self._path = Path(network) if isinstance(network, (str, os.PathLike)) else None
        is_bundle = self._path is not None and os.path.isfile(self._path / MANIFEST)  # noqa: PTH113
        self._bundle = Bundle.open(network) if is_bundle else None
        if self._bundle and self._bundle.manifest.first_preprocessing:
            raise ExportError(f"{network} is a cascade itself. Give `first` a single model.")

    @property
    def files(self) -> Iterator[Path]:
        if self._path is not None:
            yield from BUNDLE.own_files(self._path) if self._bundle else [self._path]

    def export(
        self,
        folder: Path,
        second: Second,
        export: Callable[..., Manifest],
        read: Callable[[Any], Dataset],
    ) -> Manifest:
        """`read` lists the first model's own `calibration`, if it has one."""
        alike = partial(require_alike, second.classes, second.preprocessing)
        classes, model = self._own.get("classes"), self._own.get("preprocessing")
        if isinstance(classes, (list, tuple)) and model is not None:  # before the slow steps
            alike(classes, model)
        own = read(self._own.get("calibration"))
        plan = for_both(second.plan, second.dataset, own)
        with tempfile.TemporaryDirectory(dir=folder) as name:
            small, large = Path(name, "first"), Path(name, "second")
            if (first := self._bundle) is None:
                log.info("Exporting the first model.")
                data = own if own.scenes else replace(second.dataset, test=())
                plain = {"calibration": data, "temperature": False, "unknown": False}
                export(output=small, **{**self._shared, **self._own, **plain})
                first = Bundle.open(small)
            alike(first.manifest.classes, first.manifest.preprocessing)
            for precision in self._shared["precisions"]:
                first.graph(precision, "cpu")
            log.info("Exporting the second model.")
            large.mkdir()
            second.write(large)
            count = len(plan.roles.validation)
            log.info("Setting the cascade's thresholds on %d validation images.", count)
            if count < _FEW_SCENES:
                log.warning(
                    "So few can't tell a point of accuracy, and the budget auto may lose more. "
                    "Evaluate it, or train both models with a larger validation set."
                )
            join = partial(write_cascade, folder, first, Bundle.open(large), plan)
            return isolated("Joining the models", join)
