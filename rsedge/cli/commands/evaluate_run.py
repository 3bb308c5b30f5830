"""`rsedge evaluate` on a checkpoint or a run, which needs PyTorch."""

from pathlib import Path

from rsedge.checkpoint import load_checkpoint
from rsedge.evaluation import FirstStage, evaluate_checkpoint
from rsedge.runs import CHECKPOINT, FIRST, METRICS, RUN, checkpoint_path
from rsedge.training.metrics import Metrics
from rsedge_runtime import RsedgeError
from rsedge_runtime.datasets import Data
from rsedge_runtime.inference.evaluation import Evaluation
from rsedge_runtime.options import ReadOptions
from rsedge_runtime.progress import log
from rsedge_runtime.storage.outputs.inventories import read_record


def evaluate_run(model: Path, data: Data, reading: ReadOptions, corruptions: bool) -> Evaluation:
    """Of the model that it stands for, which a search may have made a cascade."""
    first = _first_stage(model)
    return evaluate_checkpoint(checkpoint_path(model), data, reading, corruptions, first)


def _first_stage(run: Path) -> FirstStage | None:
    has_searched = RUN.matches(run) and read_record(run / METRICS).get("search")
    search = Metrics.read(run).search if has_searched else None
    if search is None or search.chosen.threshold is None:
        return None
    if not RUN.matches(run / FIRST):
        raise RsedgeError(
            f"{run} is a cascade, and its first network {run / FIRST} is missing. Restore it, or "
            f"evaluate {run / CHECKPOINT} for the large network alone."
        )
    log.info("This run is a cascade. %s is its large network alone.", run / CHECKPOINT)
    return FirstStage(load_checkpoint(run / FIRST / CHECKPOINT), search.chosen.threshold)
