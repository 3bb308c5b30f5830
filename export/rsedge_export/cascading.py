"""Exporting two models as a cascade: each by itself, and then both as one."""

import os
import tempfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import onnx

from rsedge_export.bundle.cascade import require_alike, write_cascade
from rsedge_export.bundle.validation import ValidationPlan
from rsedge_export.description.data import described
from rsedge_export.errors import ExportError
from rsedge_export.graph.running import run
from rsedge_export.isolation import isolated
from rsedge_runtime import Preprocessing
from rsedge_runtime.bundle import BUNDLE, MANIFEST, Bundle
from rsedge_runtime.bundle.manifest import Manifest
from rsedge_runtime.bundle.validation import NEEDS_UNSEEN, read_validation_answers
from rsedge_runtime.datasets import Dataset, Scenes
from rsedge_runtime.datasets.copies import without_copies
from rsedge_runtime.progress import log

_SAME_ANSWER = 0.1  # of a graph's tolerance, which is meant for other devices


@dataclass(frozen=True)
class Second:
    """The large model, before it is written."""

    classes: Sequence[str]
    preprocessing: Preprocessing
    dataset: Dataset
    plan: ValidationPlan
    write: Callable[[Path, ValidationPlan], Manifest]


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
        """`read` lists the first model's own `calibration` and `trained_on`, if it has any."""
        alike = partial(require_alike, second.classes, second.preprocessing)
        classes, model = self._own.get("classes"), self._own.get("preprocessing")
        if isinstance(classes, (list, tuple)) and model is not None:  # before the slow steps
            alike(classes, model)
        own = read(self._own.get("calibration"))
        plan = _for_both(second.plan, second.dataset, self._trained(own, second, read))
        with tempfile.TemporaryDirectory(dir=folder) as name:
            small, large = Path(name, "first"), Path(name, "second")
            if (first := self._bundle) is None:
                data = own if own.scenes else replace(second.dataset, test=())
                first = self._export(small, data, export)
            alike(first.manifest.classes, first.manifest.preprocessing)
            for precision in self._shared["precisions"]:
                first.graph(precision, "cpu")
            log.info("Exporting the second model.")
            large.mkdir()
            second.write(large, replace(plan, unknown=False))
            count = len(plan.roles.validation)
            log.info("Setting the cascade's thresholds on %d validation images.", count)
            join = partial(write_cascade, folder, first, Bundle.open(large), plan)
            return isolated("Joining the models", join)

    def _export(self, folder: Path, data: Dataset, export: Callable[..., Manifest]) -> Bundle:
        log.info("Exporting the first model.")
        plain = {"calibration": data, "trained_on": None, "temperature": False, "unknown": False}
        try:
            export(output=folder, **{**self._shared, **self._own, **plain})
        except ExportError as error:  # the arguments that it names would go to the second model
            raise ExportError(
                "The first model can't be exported as it is. Export it by itself, and give `first` "
                f"its bundle. {error}"
            ) from error
        return Bundle.open(folder)

    def _trained(self, own: Dataset, second: Second, read: Callable[[Any], Dataset]) -> Scenes:
        """The scenes that trained the first model, as far as they may be among the second's."""
        if (given := self._own.get("trained_on")) is not None:
            (data,) = described({"trained_on": given}, None, None, stack=False)
            return read(data).train
        if own.train or self._one_split or not second.plan.roles.validation:
            return own.train
        if self._bundle is not None:
            compare = partial(_was_validated_by, self._bundle, second.plan)
            if isolated("Comparing the models' validation sets", compare):
                log.debug("The first model has the second's validation set, and so its split.")
                return ()
        raise ExportError(
            "Nothing says which scenes trained the first model, so it may have seen the second's "
            "validation and test images. Give `first` its run, or name its scenes with "
            '`first_trained_on`, or give `first_trained_on="none"` if it has seen none of these. '
            "In Python, that is the entry trained_on of the first model's dict."
        )


def _for_both(plan: ValidationPlan, dataset: Dataset, trained: Scenes) -> ValidationPlan:
    """The second model's `plan`, without the scenes that `trained` the first."""
    scenes = without_copies(plan.roles.validation, trained) if plan.roles.unseen else ()
    if not scenes:
        raise ExportError(
            "A cascade's threshold is set on validation images that neither model trained on, and "
            f"none are known. {NEEDS_UNSEEN}"
        )
    if seen := len(dataset.test) - len(without_copies(dataset.test, trained)):
        raise ExportError(
            f"The first model trained on {seen} of the {len(dataset.test)} test images, so a score "
            "of the cascade on them would be too high. Train it with the second model's run as "
            "its teacher, which shares the split, or give `test` scenes that trained neither."
        )
    return replace(plan, roles=replace(plan.roles, validation=scenes))


def _was_validated_by(bundle: Bundle, plan: ValidationPlan) -> bool:
    """Whether the answers that a bundle stores for its unseen scenes are those for the plan's."""
    manifest, graph = bundle.manifest, bundle.manifest.graphs[0]
    scenes, stored = plan.roles.validation, read_validation_answers(bundle, graph).logits
    if not (manifest.validation and manifest.validation.unseen):
        return False
    if stored is None or stored.shape[1] != len(scenes):
        return False
    stages = [onnx.load_from_string(bundle.read(stage)) for stage in graph.stages]
    logits = run(stages, plan.reader.read(scenes, manifest.preprocessing))
    return bool(np.abs(logits - stored).max() <= _SAME_ANSWER * graph.tolerance)
