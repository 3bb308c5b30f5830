"""All that reads a manifest of an earlier release. It runs once, when the manifest is read."""

from typing import Any

from ..tasks import SINGLE_LABEL, TASKS

Document = dict[str, Any]


def migrate(document: Document) -> Document:
    """A manifest whose types have been checked, as today's export would have written it.

    One that needs no change comes back as the same object.
    """
    calibration = document["calibration"]
    precisions = {graph["precision"] for graph in document["graphs"]}
    # An older manifest has the figures, and no marks. One of INT8 alone must still open.
    if document.get("generated_checks") or calibration is None or len(precisions) == 1:
        return document
    graphs = [_marked(document, graph, calibration["max_drop"]) for graph in document["graphs"]]
    return document | {"graphs": graphs}


def _marked(manifest: Document, graph: Document, max_drop: float) -> Document:
    """With its `excess_loss`, if it lost too much. There is nothing better to run than FP32."""
    loss = _loss(manifest, graph)
    if graph["precision"] == "fp32" or loss is None or loss <= max_drop:
        return graph
    return graph | {"excess_loss": loss}


def _loss(manifest: Document, graph: Document) -> float | None:
    """The points of accuracy, or of mAP, that a graph lost against the source."""
    if graph["accuracy"] is None and graph["precision"] == "int8":
        return _points(1 - graph["agreement"])  # any changed answer may be a loss
    task = TASKS[manifest.get("task", SINGLE_LABEL.name)]
    key = "accuracy" if task.metric == "accuracy" else "mean_average_precision"
    before = manifest["verification"].get(f"source_{key}")
    after = graph.get(key)
    if before is None or after is None:
        return None
    return _points(before - after)


def _points(share: float) -> float:
    return round(100 * share, 9)  # so that 1 image of 100 is not more than 1
