"""Accuracy-aware quantisation: as many layers in INT8 as the allowed loss permits."""

from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from onnx import ModelProto

from rsedge_export.checks.samples import Sample
from rsedge_export.checks.verification import points
from rsedge_export.errors import WITHOUT_INT8, ExportError
from rsedge_export.graph.editing import Converted, GraphView
from rsedge_export.graph.running import Extent, run
from rsedge_export.graph.stages import exit_macs
from rsedge_export.precisions.int8 import cpu, tensorrt
from rsedge_export.precisions.int8.bias import input_means
from rsedge_export.precisions.int8.layers import quantisable_layers, stranded_layers
from rsedge_export.precisions.int8.ranges import calibrate
from rsedge_export.precisions.int8.rewrites.smoothing import smooth
from rsedge_export.precisions.int8.rewrites.stem import fold_normalisation
from rsedge_export.precisions.int8.rewrites.subpixel import split_transposed
from rsedge_export.splits import ENOUGH_TO_VALIDATE
from rsedge_runtime.bundle import Logits
from rsedge_runtime.bundle.manifest import PIXELS
from rsedge_runtime.errors import join_names
from rsedge_runtime.imagery.preprocessing import Pixels
from rsedge_runtime.progress import log, track
from rsedge_runtime.tasks import Task

# Ranking runs the network once for each layer and image, so a heavy one gets fewer images.
_RANKING_IMAGES = (6, 24)
_RANKING_MACS = 24 * 10**9
_MEMORISED = 0.98
_SURE = 0.5
_CLASS_FACTOR = 20  # one class may lose so many times `max_drop` of its recall

Quantise = Callable[[Collection[str]], ModelProto]


@dataclass(frozen=True)
class _Loss:
    """In points: of the task's score if there are labels, and otherwise of agreement with FP32."""

    measured: float  # on the held-out images; must be within the limit
    expected: float  # on new images; should be
    collapse: str | None = None  # how one class is hit, if that makes the loss


@dataclass(frozen=True)
class Quantised(Converted):
    expected_loss: float = 0.0  # in points, on new images


Measure = Callable[[ModelProto], _Loss]


@dataclass(frozen=True)
class _Validator:
    sample: Sample
    reference: Logits

    def loss(self, model: ModelProto) -> _Loss:
        """With early exits, the worse of the last exit's and the mean over all exits."""
        logits = run(model, self.sample.pixels, label="Validating")
        losses = (
            self._compare(logits[-1], self.reference[-1]),
            self._compare(logits, self.reference),
            *self._collapses(logits[-1]),
        )
        return _worst(losses)

    def _collapses(self, logits: Logits) -> Iterator[_Loss]:
        """The total can hold while a rare class is lost. One or two images may be chance."""
        if (truth := self.sample.truth) is None:
            return
        found = (
            (self.sample.task.decide(x) & truth).sum(axis=0) for x in (self.reference[-1], logits)
        )
        for name, count, before, after in zip(
            self.sample.classes, truth.sum(axis=0), *found, strict=False
        ):
            if before - after >= min(5, max(2, before * 2 / 3)):
                loss = points(before / count, after / count) / _CLASS_FACTOR
                how = f"finds {after} of {count} images of {name}, where FP32 finds {before},"
                yield _Loss(loss, loss, how)

    def _compare(self, logits: Logits, reference: Logits) -> _Loss:
        task = self.sample.task
        truth = self.sample.truth
        is_enough = len(self.sample) >= ENOUGH_TO_VALIDATE
        if truth is None:
            measured = points(1, 1 - _changed(task, logits, reference))
            truth = task.decide(reference)
        else:
            before = task.score(reference, truth)
            measured = points(before, task.score(logits, truth))
            is_enough = is_enough and before < _MEMORISED
        if is_enough:
            return _Loss(measured, measured)
        # These images are too few, or the network knows them too well, for rounding to change an
        # answer. The probability that the true class loses is close to the accuracy lost on others.
        before, after = (task.chance_of(truth, x).mean() for x in (reference, logits))
        return _Loss(measured, max(measured, points(before, after)))


def _changed(task: Task, logits: Logits, reference: Logits) -> float:
    """The share of answers that change. One that FP32 itself thinks more likely wrong than right
    counts by the probability that is lost, since any rounding reorders near ties."""
    old, new = (task.chance_of(task.decide(x), reference) for x in (reference, logits))
    is_other = (task.decide(logits) != task.decide(reference)).any(axis=-1)
    return float(np.mean(is_other * np.where(old >= _SURE, 1, old - new)))


def _worst(losses: Collection[_Loss]) -> _Loss:
    worst = max(losses, key=lambda loss: loss.measured)
    return replace(worst, expected=max(loss.expected for loss in losses))


def quantise(
    model: ModelProto,
    calibration: Sample,
    held_out: Sample,
    extents: Mapping[str, Extent],
    method: str,
    max_drop: float,
    fp32_nodes: tuple[str, ...] = (),
) -> dict[str, Quantised]:
    """Each target's graph, from one calibration, whose images gave the `extents`.

    On a GPU, `fp32_nodes` stay as they are.
    """
    model, extents = smooth(model, extents)
    view = GraphView(model)
    layers = [layer.name for layer in quantisable_layers(view)]
    float_on_gpus = tensorrt.gate_layers(view).union(fp32_nodes)
    gpu_layers = [name for name in layers if name not in float_on_gpus]
    if not gpu_layers:
        raise ExportError(
            "The network has no layer before its classifier that INT8 can compute. " + WITHOUT_INT8
        )
    split, wholes = split_transposed(model)
    cpu_view = GraphView(split)
    cpu_layers = [layer.name for layer in quantisable_layers(cpu_view)]
    tensors = cpu.tensors(cpu_view, cpu_layers) | tensorrt.tensors(view, layers)
    measured = calibrate(
        model, {wholes.get(x, x) for x in tensors}, calibration.pixels, extents, method
    )
    ranges = {name: measured[wholes.get(name, name)] for name in tensors}
    means = input_means(extents)
    means[PIXELS] = calibration.pixels.mean(axis=(0, 1, 2)).astype(np.float32)
    validator = _Validator(held_out, run(model, held_out.pixels, label="Validating"))
    affordable = _RANKING_MACS // max(exit_macs(model, extents)[-1], 1)
    ranking = calibration.pixels[: np.clip(affordable, *_RANKING_IMAGES)]

    def search(target: str, build: Quantise, loss: Measure, chosen: list[str]) -> Quantised:
        found = _search(f"int8-{target}", build, loss, chosen, validator.sample, ranking, max_drop)
        stranded = stranded_layers(cpu_view if target == "cpu" else view)
        left_out = (*(name for name in layers if name not in chosen), *stranded)
        return replace(found, float_layers=(*found.float_layers, *left_out))

    def loss_on_gpus(graph: ModelProto) -> _Loss:
        return _worst(
            [validator.loss(graph), validator.loss(tensorrt.strongly_typed(graph, fp32_nodes))]
        )

    lay_out = partial(cpu.lay_out, GraphView(fold_normalisation(split)), ranges=ranges, means=means)
    for_cpu = search("cpu", lay_out, validator.loss, cpu_layers)
    lay_out = partial(tensorrt.lay_out, view, ranges=ranges, means=means)
    weak = replace(search("tensorrt", lay_out, loss_on_gpus, gpu_layers), fp32_layers=fp32_nodes)
    strong = replace(weak, model=tensorrt.strongly_typed(weak.model, fp32_nodes))
    return {"cpu": for_cpu, "tensorrt": weak, "tensorrt11": strong}


def _search(
    name: str,
    build: Quantise,
    measure: Measure,
    layers: list[str],
    held_out: Sample,
    ranking: Pixels,
    max_drop: float,
) -> Quantised:
    most = len(layers) // 2  # beyond that, the graph would be INT8 in name only
    ranked = layers
    tried = list[tuple[_Loss, int]]()
    for count in sorted({0, *(min(round(1.5**step), most) for step in range(most))}):
        if count == 1:
            harm = tried[0][0].collapse or f"loses about {tried[0][0].expected:.1f} points"
            log.info("%s %s. Looking for the cause.", name, harm.rstrip(","))
            ranked = _most_sensitive_first(build, layers, ranking, held_out.task)
        tried.append((measure(build(ranked[count:])), count))
        if tried[-1][0].expected <= max_drop:
            break
    allowed = [(loss.expected, count) for loss, count in tried if loss.measured <= max_drop]
    if not allowed:
        least = min((loss for loss, _ in tried), key=lambda loss: loss.measured)
        raise ExportError(_failure(name, least, max_drop, held_out, ranked, most))
    expected, count = min(allowed)
    if count:
        log.info("%s keeps %d of %d layers in float.", name, count, len(layers))
    return Quantised(build(ranked[count:]), tuple(ranked[:count]), expected_loss=expected)


def _most_sensitive_first(
    build: Quantise, layers: list[str], images: Pixels, task: Task
) -> list[str]:
    """By the harm that each layer does when it alone is quantised."""
    reference = run(build(()), images)
    harm = {
        layer: task.divergence(run(build((layer,)), images), reference)
        for layer in track(layers, "Ranking", len(layers), "layer")
    }
    return sorted(layers, key=harm.__getitem__, reverse=True)


def _failure(
    name: str, least: _Loss, max_drop: float, sample: Sample, ranked: list[str], most: int
) -> str:
    labelled = sample.truth is not None
    metric = sample.task.metric
    loss = least.measured
    harm = f"loses {loss:.1f} points of {metric}" if labelled else f"changes {loss:.1f}% of answers"
    more = "more scenes" if labelled else "labelled scenes, since not every change is for the worse"
    allowed = (
        f"a class to lose {_CLASS_FACTOR * max_drop:g} points"
        if least.collapse
        else f"{max_drop:g}"
    )
    return (
        f"At best, {name} {least.collapse or harm} on {len(sample)} held-out images, with up to "
        f"{most} of its {len(ranked)} layers in float (the most sensitive: "
        f"{join_names(ranked[:3])}), "
        f"and `max_drop` allows {allowed}. Nothing was written. Try another `calibration_method`, "
        f"or {more}; or raise `max_drop`, or leave INT8 out with `precisions=['fp32', 'fp16']`."
    )
