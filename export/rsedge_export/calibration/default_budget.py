"""The budget at which a bundle runs when it is given none."""

import math
from dataclasses import replace

from rsedge_export.calibration.validator import CalibratedGraph, CalibratedModel
from rsedge_export.errors import ExportError
from rsedge_runtime.bundle.validation import NEEDS_UNSEEN
from rsedge_runtime.options import Budget


def with_default_budget(model: CalibratedModel, budget: Budget) -> CalibratedModel:
    if budget is None or budget == 1:
        return model
    if len(model.converted.exit_macs) == 1:
        raise ExportError(
            f"{model.converted.name} has no early exits. Leave out `default_budget`, or make a "
            "cascade with `first`."
        )
    return replace(model, graphs=tuple(_running_at(graph, budget) for graph in model.graphs))


def _running_at(graph: CalibratedGraph, budget: Budget) -> CalibratedGraph:
    share = graph.auto_budget if budget == "auto" else budget
    if share is None or not graph.operating_points:
        raise ExportError(
            "A `default_budget` needs exit thresholds, which are set on scenes that did not train "
            f"the model. {NEEDS_UNSEEN}"
        )
    least = graph.operating_points[0].budget
    if share < least:
        raise ExportError(
            f"No image can cost as little as a `default_budget` of {share:g}, since the first exit "
            f"alone costs more. Give {math.ceil(1000 * least) / 1000:g} or more."
        )
    record = replace(graph.converted.record, default_budget=share)
    return replace(graph, converted=replace(graph.converted, record=record))
