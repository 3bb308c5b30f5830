"""One network's graph on the validation set, and with its out-of-distribution score added."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from onnx import ModelProto, TensorProto, helper

from rsedge_export.calibration.ood.feature_hooks import FeatureHook, find_feature_hooks, pool
from rsedge_export.calibration.ood.score import Features, OodScorer
from rsedge_export.calibration.samples import ValidationSamples
from rsedge_export.errors import ExportError
from rsedge_export.graph.editing import GraphBuilder, GraphView
from rsedge_export.graph.running import stage_outputs
from rsedge_runtime.bundle import Logits
from rsedge_runtime.bundle.manifest import NOVELTY_NAME, OUTPUT_NAME
from rsedge_runtime.imagery.preprocessing import Pixels

_VERIFIED = 2
_MOST_ERROR = 1.0


@dataclass(frozen=True)
class Assessed:
    stages: list[ModelProto]
    logits: Logits  # exits x views x classes
    ood_scores: Logits | None = None  # exits x views
    ood_nodes: tuple[str, ...] = ()  # those that were added


def assess(
    stages: Sequence[ModelProto], scenes: ValidationSamples, scores: bool, exact: bool = False
) -> Assessed:
    """With `scores`, each stage gains the output `novelty`.

    That is fitted to this graph's own features, so that its rounding counts as known.
    """
    hooks = [find_feature_hooks(GraphView(stage)) if scores else [] for stage in stages]
    hooked = list(map(_extended, stages, hooks))

    def features(images: Pixels, label: str | None = None) -> list[Features]:
        names = [[OUTPUT_NAME, *(hook.pooled for hook in each)] for each in hooks]
        return [*stage_outputs(hooked, names, images, label=label, exact=exact)]

    unseen = features(scenes.views.pixels, "Validation set")
    logits = np.stack([each[OUTPUT_NAME] for each in unseen])
    if not scores or scenes.known is None:
        return Assessed(list(stages), logits)
    trained = features(scenes.known, "Known scenes")
    corrupted = features(scenes.corrupted)
    scorers = [
        OodScorer.fit(*each, scenes.views.task.low_confidence_is_ood)
        for each in zip(hooks, trained, unseen, corrupted, strict=True)
    ]
    ood_scores = np.stack([scorer(each) for scorer, each in zip(scorers, unseen, strict=True)])
    scored = list(map(_extended, stages, hooks, scorers))
    found = _ood_scores(scored, scenes.views.pixels[:_VERIFIED], exact)
    if not np.abs(found - ood_scores[:, :_VERIFIED]).max() <= _MOST_ERROR:
        raise ExportError(
            "The graph's score for unknown scenes is not the one that was fitted. "
            "Export with `unknown=False`, and please report this network."
        )
    names = (node.name for stage in scored for node in stage.graph.node)
    added = (x for x in names if x.startswith(NOVELTY_NAME) and not x.endswith("_dq"))
    return Assessed(scored, logits, ood_scores, tuple(dict.fromkeys(added)))


def with_unfitted_score(stage: ModelProto, images: Pixels, known: int) -> ModelProto:
    """With a score that is fitted to noise, and costs what one for so many `known` scenes would."""
    hooks = find_feature_hooks(GraphView(stage))
    if not hooks:
        return stage
    names = [OUTPUT_NAME, *(hook.pooled for hook in hooks)]
    [found] = stage_outputs([_extended(stage, hooks)], [names], images[:1])
    random = np.random.default_rng(0)
    noise = {name: random.standard_normal((known, x.shape[1])) for name, x in found.items()}
    return _extended(stage, hooks, OodScorer.fit(hooks, noise, noise, noise, uses_logits=True))


def _ood_scores(stages: Sequence[ModelProto], images: Pixels, exact: bool = False) -> Logits:
    """As exits x images."""
    outputs = stage_outputs(stages, [[NOVELTY_NAME]] * len(stages), images, exact=exact)
    return np.stack([each[NOVELTY_NAME] for each in outputs])


def _extended(
    stage: ModelProto, hooks: Sequence[FeatureHook], scorer: OodScorer | None = None
) -> ModelProto:
    """It also gives the score or, without a `scorer`, the pooled hooks."""
    if not hooks:
        return stage
    builder = GraphBuilder.extending(view := GraphView(stage))
    names = [pool(builder, hook) for hook in hooks]
    if scorer is None:
        added = [helper.make_tensor_value_info(x, TensorProto.FLOAT, None) for x in names]
    else:
        scorer.write(builder)
        added = [helper.make_tensor_value_info(NOVELTY_NAME, TensorProto.FLOAT, ["batch"])]
    logits, *features = stage.graph.output
    return builder.finish(view.opset, outputs=[logits, *added, *features])
