"""Accuracy-aware quantisation: as many layers in INT8 as the allowed loss permits."""

from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass
from types import ModuleType

from onnx import ModelProto

from rsedge_export.errors import ExportError
from rsedge_export.graphs import Converted, GraphView
from rsedge_export.int8 import cpu, tensorrt
from rsedge_export.int8.layers import quantisable_layers
from rsedge_export.int8.ranges import Ranges, calibrate
from rsedge_export.running import observe, run
from rsedge_export.samples import Sample
from rsedge_export.verification import agreement, divergence
from rsedge_runtime.bundle import Logits
from rsedge_runtime.errors import listing
from rsedge_runtime.preprocessing import Pixels
from rsedge_runtime.progress import log, track

_LAYOUTS = {"cpu": cpu, "tensorrt": tensorrt}
_RANKING_IMAGES = 24

Quantise = Callable[[Collection[str]], ModelProto]


@dataclass(frozen=True)
class _Judge:
    sample: Sample
    reference: Logits

    def loss(self, model: ModelProto) -> float:
        """In points: of accuracy where there are labels, and otherwise of agreement with FP32."""
        logits = run(model, self.sample.pixels, label="Judging")
        before, after = self.sample.accuracy(self.reference), self.sample.accuracy(logits)
        if before is None or after is None:
            before, after = 1.0, agreement(logits, self.reference)
        return round(100 * (before - after), 9)


def quantise(
    model: ModelProto, calibration: Sample, held_out: Sample, method: str, max_drop: float
) -> Iterator[tuple[str, Converted]]:
    """Each target's graph, from one calibration."""
    view = GraphView(model)
    layers = [layer.name for layer in quantisable_layers(view)]
    if not layers:
        raise ExportError(
            "The network has no layer before its classifier that INT8 can compute. "
            "Leave INT8 out with --precision fp32,fp16."
        )
    tensors = set().union(*(layout.tensors(view, layers) for layout in _LAYOUTS.values()))
    extents = observe(model, calibration.pixels)
    ranges: Ranges = calibrate(model, tensors, calibration.pixels, extents, method)
    judge = _Judge(held_out, run(model, held_out.pixels, label="Judging"))
    ranking = calibration.pixels[:_RANKING_IMAGES]
    for target, layout in _LAYOUTS.items():

        def build(chosen: Collection[str], layout: ModuleType = layout) -> ModelProto:
            graph: ModelProto = layout.lay_out(view, chosen, ranges)
            return graph

        yield target, _search(f"int8-{target}", build, layers, judge, ranking, max_drop)


def _search(
    name: str, build: Quantise, layers: list[str], judge: _Judge, ranking: Pixels, max_drop: float
) -> Converted:
    model = build(layers)
    if (least := judge.loss(model)) <= max_drop:
        return Converted(model, ())
    log.info("%s loses %.1f points. Looking for the layers that cause it.", name, least)
    ranked = _most_sensitive_first(build, layers, ranking)
    most = len(layers) // 2  # beyond that, the graph would be INT8 in name only
    for count in sorted({min(round(1.5**step), most) for step in range(most)}):
        model = build(ranked[count:])
        if (loss := judge.loss(model)) <= max_drop:
            log.info("%s keeps %d of %d layers in float.", name, count, len(layers))
            return Converted(model, tuple(ranked[:count]))
        least = min(least, loss)
    raise ExportError(_failure(name, least, max_drop, judge.sample, ranked, most))


def _most_sensitive_first(build: Quantise, layers: list[str], images: Pixels) -> list[str]:
    """By the harm that each layer does when it alone is quantised."""
    reference = run(build(()), images)
    harm = {
        layer: divergence(run(build((layer,)), images), reference)
        for layer in track(layers, "Ranking", len(layers), "layer")
    }
    return sorted(layers, key=harm.__getitem__, reverse=True)


def _failure(
    name: str, loss: float, max_drop: float, sample: Sample, ranked: list[str], most: int
) -> str:
    labelled = sample.targets is not None
    harm = f"loses {loss:.1f} points of accuracy" if labelled else f"changes {loss:.1f}% of answers"
    more = "more scenes" if labelled else "labelled scenes, since not every change is for the worse"
    return (
        f"At best, {name} {harm} on {len(sample)} held-out images, with up to {most} of its "
        f"{len(ranked)} layers in float (the most sensitive: {listing(ranked[:3])}), and "
        f"--max-drop allows {max_drop:g}. Nothing was written. Try another --calibration-method, "
        f"or {more}; or raise --max-drop; or leave INT8 out with --precision fp32,fp16."
    )
