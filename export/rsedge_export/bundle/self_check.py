"""A bundle's check samples: generated images, and what each graph gives for them.

A network may be unsteady or dull on images that are no scenes. So many are tried, and those are
kept on which the graphs agree with each other, and which give the most different answers.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from rsedge_export.calibration.validator import CalibratedModel
from rsedge_export.checks.generated import generated_images
from rsedge_export.checks.verification import tolerance
from rsedge_export.graph.running import stage_outputs
from rsedge_export.isolation import name_step
from rsedge_runtime.bundle import Logits, pack_check_samples
from rsedge_runtime.bundle.folder import features_key, novelty_key
from rsedge_runtime.bundle.manifest import FEATURES_NAME, NOVELTY_NAME, OUTPUT_NAME, RESULT_NAMES
from rsedge_runtime.imagery.preprocessing import Pixels

_CANDIDATES = 32
_KEPT = 4


@dataclass(frozen=True, kw_only=True)
class CheckSamples:
    content: bytes  # of their file
    tolerances: Mapping[str, float]  # that are enough for them, by the graph's name


@dataclass(frozen=True, kw_only=True)
class _Answers:
    """One network's. By the graph's name, each array is exits x images."""

    images: Pixels
    logits: Mapping[str, Logits]
    ood_scores: Mapping[str, Logits]
    features: Mapping[str, Logits]  # of the last stage alone, so images x features

    def subset(self, rows: Sequence[int]) -> "_Answers":
        return _Answers(
            images=self.images[list(rows)],
            logits={name: each[:, rows] for name, each in self.logits.items()},
            ood_scores={name: each[:, rows] for name, each in self.ood_scores.items()},
            features={name: each[list(rows)] for name, each in self.features.items()},
        )


def choose_check_samples(model: CalibratedModel) -> CheckSamples:
    chosen = []
    for network in range(len(model.converted.inputs)):
        candidates = _candidates(model, network)
        chosen.append(candidates.subset(_best_rows(candidates)))

    names = [graph.converted.record.name for graph in model.graphs]
    best = names[0]
    expected = {}
    tolerances = {}
    for name in names:
        expected[name] = np.concatenate([each.logits[name] for each in chosen])
        if scores := [each.ood_scores[name] for each in chosen if each.ood_scores]:
            expected[novelty_key(name)] = np.concatenate(scores)
        if name in chosen[-1].features:
            expected[features_key(name)] = chosen[-1].features[name]
        # In a cascade, the quieter network must not hide the other's rounding.
        tolerances[name] = max(
            tolerance(expected[name], expected[best]),
            *(tolerance(each.logits[name], each.logits[best]) for each in chosen),
        )
    content = pack_check_samples([each.images for each in chosen], expected)
    return CheckSamples(content=content, tolerances=tolerances)


def _candidates(model: CalibratedModel, network: int) -> _Answers:
    preprocessing = model.converted.inputs[network]
    images = generated_images(preprocessing, _CANDIDATES, _scenes(model, network))
    logits = {}
    ood_scores = {}
    features = {}
    results = *RESULT_NAMES, FEATURES_NAME
    for graph in model.graphs:
        name = graph.converted.record.name
        name_step(f"Running {name} on the check samples")
        stages = graph.networks[network]
        wanted = [[x.name for x in each.graph.output if x.name in results] for each in stages]
        outputs = stage_outputs(stages, wanted, images, exact=graph.converted.needs_exact_kernels)
        logits[name] = np.stack([each[OUTPUT_NAME] for each in outputs])
        if NOVELTY_NAME in outputs[0]:
            ood_scores[name] = np.stack([each[NOVELTY_NAME] for each in outputs])
        if FEATURES_NAME in outputs[-1]:
            features[name] = outputs[-1][FEATURES_NAME]
    return _Answers(images=images, logits=logits, ood_scores=ood_scores, features=features)


def _scenes(model: CalibratedModel, network: int) -> Pixels | None:
    """Those whose range of values the images are to have. None of them is stored."""
    if len(model.converted.inputs) > 1:  # only the validation set is read for every network
        return model.pixels[network]
    report = model.converted.report
    return report.pixels if report.scenes else None


def _best_rows(candidates: _Answers) -> list[int]:
    logits = np.stack(list(candidates.logits.values()))
    noise = np.abs(logits - logits[0]).max(axis=(0, 1, 3))
    steady = np.flatnonzero(noise <= np.median(noise))
    answers = logits[0][:, steady]
    if candidates.ood_scores:  # the score has a ceiling, at which it could hide a fault
        scores = np.stack(list(candidates.ood_scores.values())).max(axis=(0, 1))
        chosen = [int(scores[steady].argmin())]
    else:
        chosen = [int(np.abs(answers).max(axis=(0, 2)).argmax())]
    while len(chosen) < _KEPT:
        gaps = [np.abs(answers - answers[:, [row]]).max(axis=(0, 2)) for row in chosen]
        chosen.append(int(np.min(gaps, axis=0).argmax()))
    return [int(steady[row]) for row in chosen]
