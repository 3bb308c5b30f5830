"""`rsedge evaluate` on a checkpoint or a run, which needs PyTorch."""

from pathlib import Path

import numpy as np

from rsedge.checkpoint import load_checkpoint
from rsedge.evaluation import FirstStage, evaluate_checkpoint, logits_of
from rsedge.runs import CHECKPOINT, FIRST, METRICS, RUN, checkpoint_path, read_split
from rsedge.training.metrics import Metrics
from rsedge_export.calibration.samples import turned_views
from rsedge_runtime import RsedgeError
from rsedge_runtime.datasets import Data
from rsedge_runtime.datasets.loading import prepare_scenes
from rsedge_runtime.datasets.sampling import balanced_order
from rsedge_runtime.imagery.matching.ground import on_any_ground
from rsedge_runtime.inference.evaluation import Evaluation
from rsedge_runtime.options import ReadOptions
from rsedge_runtime.progress import log
from rsedge_runtime.storage.outputs.inventories import read_record
from rsedge_runtime.tasks import TASKS

_MOST_SCENES = 400


def evaluate_run(model: Path, data: Data, reading: ReadOptions, corruptions: bool) -> Evaluation:
    """Of the model that it stands for, which a search may have made a cascade."""
    first = None
    has_searched = RUN.matches(model) and read_record(model / METRICS).get("search")
    if has_searched and (search := Metrics.read(model).search) and search.chosen.passed_on:
        first = _first_stage(model, search.chosen.passed_on)
        log.info("This run is a cascade. %s is its large network alone.", model / CHECKPOINT)
    return evaluate_checkpoint(checkpoint_path(model), data, reading, corruptions, first)


def _first_stage(run: Path, passed_on: float) -> FirstStage:
    """With the threshold that training reported its accuracy for."""
    if not RUN.matches(run / FIRST):
        raise RsedgeError(
            f"{run} is a cascade, and its first network {run / FIRST} is missing. Restore it, or "
            f"evaluate {run / CHECKPOINT} for the large network alone."
        )
    first = load_checkpoint(run / FIRST / CHECKPOINT)
    try:
        scenes = balanced_order(read_split(run, ("val",)).val)[:_MOST_SCENES]
        if not scenes:
            raise RsedgeError(f"{run / 'val.csv'} is missing.")
        pixels = np.stack(list(prepare_scenes(scenes, on_any_ground(first.preprocessing))))
    except RsedgeError as error:
        raise RsedgeError(
            f"{run} is a cascade, and the validation images that set its threshold can't be read. "
            f"Restore them, or evaluate its bundle. {error}"
        ) from error
    views = (view for each in turned_views(pixels) for view in each)
    logits = np.stack(list(logits_of(first.network, first, views)))
    threshold = np.quantile(TASKS[first.task].confidence(logits), passed_on, method="hazen")
    return FirstStage(first, float(threshold))
