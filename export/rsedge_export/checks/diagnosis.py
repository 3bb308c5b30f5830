"""Why an imported model is inaccurate: trying common mistakes, and naming those that explain it."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
from numpy.typing import NDArray
from onnx import ModelProto, TensorProto
from scipy.optimize import linear_sum_assignment

from rsedge_export.checks.samples import Sample
from rsedge_export.description.classes import natural_order
from rsedge_export.description.guesses import NORMALISATIONS, class_argument, input_arguments
from rsedge_export.description.inputs import InputEvidence
from rsedge_export.description.model_config import ModelConfig
from rsedge_export.description.reading import SceneReader
from rsedge_export.graph.running import run
from rsedge_export.isolation import isolated
from rsedge_runtime import Preprocessing, RsedgeError
from rsedge_runtime.bundle import Logits
from rsedge_runtime.imagery.preprocessing import Pixels
from rsedge_runtime.progress import log

Runner = Callable[[Preprocessing, Pixels], Logits]

MOST_SCENES = 400
FEW_SCENES = 20  # on fewer, no test is significant

_GOOD = 0.95
_GOOD_FOR_A_GUESS = 0.98
_SCREENED = 64  # images that every slip gets; the best two get all
_MOST_MISTAKES = 3
# A slip must mend a third of the mistakes or gain 20 points, and by more than chance.
_LEAST_MENDED = 1 / 3
_LEAST_GAIN = 0.2
_CHANCE = 0.005
_CHANCE_AGAINST_A_GUESS = 0.15  # which has the burden of proof
_LEAST_T = 4.0
_LEAST_IMAGES = 3

_ANY_ORDER = "another class order"
_CAFFE = ModelConfig(mean=(103.939, 116.779, 123.68), std=(1.0,), scale=255.0)
_SIDES = (32, 64, 128, 224, 256)


@dataclass(frozen=True)
class Variants:
    """What a source can compute that its graph cannot."""

    at_any_size: Runner | None = None
    other_weights: Mapping[str, Runner] = field(default_factory=dict)  # by their argument


@dataclass(frozen=True)
class Candidate:
    """A model as it has been described, before it is known to be right."""

    graph: ModelProto
    classes: Sequence[str]
    evidence: InputEvidence
    adapt_overrides: Callable[[ModelConfig], ModelConfig]  # as `Source.adapt_overrides`
    variants: Variants


@dataclass(frozen=True)
class Mistake:
    cause: str
    remedy: str
    accuracy: float  # with it and those before it mended


@dataclass(frozen=True)
class _Hypothesis:
    overrides: ModelConfig
    order: tuple[int, ...]  # for each class, its logit
    weights: str | None = None  # one of `Variants.other_weights`


@dataclass(frozen=True)
class _Trial:
    cause: str
    remedy: str
    hypothesis: _Hypothesis
    hits: NDArray[np.bool_]
    chances: NDArray[np.float64]  # of each image's true classes

    @property
    def accuracy(self) -> float:
        return float(self.hits.mean())


class Diagnosis:
    """`logits` are the model's for the labelled `sample`, as images x classes."""

    def __init__(
        self, model: Candidate, sample: Sample, logits: Logits, reader: SceneReader
    ) -> None:
        assert sample.truth is not None
        self._model = model
        self._sample = sample
        self._truth = sample.truth
        self._reader = reader
        self._own = model.evidence.preprocessing()
        self._logits: dict[tuple[Preprocessing, str | None], Logits] = {(self._own, None): logits}
        unchanged = _Hypothesis(model.evidence.overrides, tuple(range(len(model.classes))))
        self._start = self._trial("", "", unchanged)

    def mistakes(self) -> list[Mistake]:
        now = self._start
        found = list[Mistake]()
        if not self._is_good(now):
            log.info("Testing for a slip in the order of the classes or in the preprocessing.")
        while len(found) < _MOST_MISTAKES and not self._is_good(now):
            chance = _CHANCE_AGAINST_A_GUESS if self._is_a_guess(now.hypothesis) else _CHANCE
            trials = [*self._best_inputs(now), *self._orders(now)]
            helpful = [x for x in trials if _helps(x.hits, now.hits, _surer(x, now), chance)]
            if not helpful:
                break
            # A reordering can mimic any slip that swaps classes, so it has to be clearly better.
            best = max(helpful, key=lambda each: each.accuracy)
            plainer = (
                x for x in helpful if best.cause == _ANY_ORDER and not _helps(best.hits, x.hits)
            )
            now = next(plainer, best)
            found.append(Mistake(now.cause, now.remedy, now.accuracy))
        return found

    def _is_good(self, trial: _Trial) -> bool:
        return trial.accuracy >= (
            _GOOD_FOR_A_GUESS if self._is_a_guess(trial.hypothesis) else _GOOD
        )

    def _is_a_guess(self, hypothesis: _Hypothesis) -> bool:
        has_lagging_ema = bool(self._model.variants.other_weights) and hypothesis.weights is None
        return has_lagging_ema or self._evidence(hypothesis).guess() is not None

    def _best_inputs(self, now: _Trial) -> list[_Trial]:
        """The best two of a quick look at all."""
        screened = []
        seen = {self._key(now.hypothesis)}
        for cause, remedy, hypothesis in self._hypotheses(now.hypothesis):
            with suppress(RsedgeError):  # such as a normalisation for a graph that has its own
                if (key := self._key(hypothesis)) not in seen:
                    seen.add(key)
                    screened.append(self._trial(cause, remedy, hypothesis, _SCREENED))
        gaining = [x for x in screened if x.hits.sum() > now.hits[:_SCREENED].sum()]
        best = sorted(gaining, key=lambda each: -each.accuracy)[:2]
        return [self._trial(each.cause, each.remedy, each.hypothesis) for each in best]

    def _hypotheses(self, now: _Hypothesis) -> Iterator[tuple[str, str, _Hypothesis]]:
        """Each slip's name, the arguments that mend it, and what they come to."""
        for cause, change in self._changes(now.overrides, self._key(now)[0]):
            yield cause, input_arguments(change), replace(now, overrides=change.over(now.overrides))
        for argument in self._model.variants.other_weights:
            yield "the raw weights in place of the EMA", argument, replace(now, weights=argument)

    def _changes(
        self, overrides: ModelConfig, now: Preprocessing
    ) -> Iterator[tuple[str, ModelConfig]]:
        evidence = self._model.evidence
        if now.bands is None and not now.grey:
            yield (
                "RGB channel order" if now.bgr else "BGR channel order",
                ModelConfig(bgr=not now.bgr),
            )
        if now.bands is None:
            scales = NORMALISATIONS | {"Caffe's mean": _CAFFE}
            # Scenes of another season would seem to call for their own, so only against a guess.
            if evidence.guesses_scale:
                scales["the scenes' own mean and deviation"] = self._statistics()
            for name, config in scales.items():
                yield name, config.over(ModelConfig(scale=1.0)) if overrides.scale else config
        if now.crop:
            yield "a stretch in place of the crop", ModelConfig(crop=False)
        for ratio in (0.875, 1.0):
            yield "a centre crop", ModelConfig(crop=ratio)
        if evidence.guesses_size and self._model.variants.at_any_size:
            for side in _SIDES:
                yield f"images of {side} px", ModelConfig(size=(side, side))

    def _statistics(self) -> ModelConfig:
        values = self._sample.pixels[:, ::2, ::2].reshape(-1, len(self._own.mean))
        mean = np.asarray(values.mean(axis=0, dtype=np.float64)) / 255
        std = np.asarray(values.std(axis=0, dtype=np.float64)) / 255
        return ModelConfig(
            mean=tuple(mean.round(3).tolist()), std=tuple(std.round(3).clip(0.001).tolist())
        )

    def _orders(self, now: _Trial) -> Iterator[_Trial]:
        classes = self._model.classes
        for kind, names in (("natural", natural_order(classes)), ("alphabetical", sorted(classes))):
            hypothesis = replace(now.hypothesis, order=tuple(map(names.index, classes)))
            yield self._trial(f"the {kind} class order", class_argument(names), hypothesis)
        if (truth := self._sample.task.class_indices(self._truth)) is None:
            return
        # Each half is scored by the other's order, or chance alone would seem to help.
        answers = self._logits[self._key(now.hypothesis)].argmax(1)
        turn = np.array([np.sum(truth[:row] == label) for row, label in enumerate(truth)]) % 2
        hits = np.zeros(len(truth), bool)
        for half in (turn == 0, turn == 1):
            hits[half] = (self._matching(answers[~half], truth[~half])[truth] == answers)[half]
        if _helps(hits, now.hits):
            order = tuple(self._matching(answers, truth).tolist())
            remedy = class_argument([classes[index] for index in np.argsort(order)])
            yield self._trial(_ANY_ORDER, remedy, replace(now.hypothesis, order=order))

    def _matching(self, answers: NDArray[np.intp], truth: NDArray[np.intp]) -> NDArray[np.intp]:
        """For each class, the logit that suits it best. With no evidence, it keeps its own."""
        count = len(self._model.classes)
        counts = np.eye(count) / (count + 1)
        np.add.at(counts, (truth, answers), 1)
        return np.asarray(linear_sum_assignment(counts, maximize=True)[1])

    def _trial(
        self, cause: str, remedy: str, hypothesis: _Hypothesis, count: int = MOST_SCENES
    ) -> _Trial:
        task = self._sample.task
        truth = self._truth[:count]
        logits = self._logits_of(self._key(hypothesis), count)[:, hypothesis.order]
        hits = (task.decide(logits) == truth).all(axis=1)
        return _Trial(
            cause=cause,
            remedy=remedy,
            hypothesis=hypothesis,
            hits=hits,
            chances=task.chance_of(truth, logits),
        )

    def _key(self, hypothesis: _Hypothesis) -> tuple[Preprocessing, str | None]:
        return self._evidence(hypothesis).preprocessing(), hypothesis.weights

    def _evidence(self, hypothesis: _Hypothesis) -> InputEvidence:
        evidence = self._model.evidence
        if hypothesis.overrides is evidence.overrides:
            return evidence
        return replace(evidence, overrides=self._model.adapt_overrides(hypothesis.overrides))

    def _logits_of(self, key: tuple[Preprocessing, str | None], count: int) -> Logits:
        known = self._logits.get(key, np.empty((0, len(self._model.classes)), np.float32))
        if scenes := self._sample.scenes[len(known) : count]:
            preprocessing, weights = key
            pixels = self._reader.read(scenes, preprocessing)
            logits = self._runner(preprocessing, weights)(preprocessing, pixels)[-1]
            if logits.shape[1] == 1:
                logits = np.hstack([np.zeros_like(logits), logits])
            self._logits[key] = known = np.concatenate([known, logits])
        return known[:count]

    def _runner(self, preprocessing: Preprocessing, weights: str | None) -> Runner:
        variants = self._model.variants
        if weights is not None:
            return variants.other_weights[weights]
        if preprocessing.shape != self._own.shape and variants.at_any_size:
            return variants.at_any_size
        return self._run_graph

    def _run_graph(self, other: Preprocessing, pixels: Pixels) -> Logits:
        """On the values that the graph's own normalisation turns into the other's result."""
        gain, offset = other.normalisation
        own_gain, own_offset = self._own.normalisation
        values = pixels * (gain / own_gain) + (offset - own_offset) / own_gain
        graph = _taking_floats(self._model.graph)
        return isolated("Testing for a slip", partial(run, graph, values, label="Trying"))


def _surer(after: _Trial, before: _Trial) -> bool:
    """A paired t-test of the true classes' probabilities, which needs fewer images."""
    gains = after.chances - before.chances
    return bool(gains.mean() > _LEAST_T * gains.std() / math.sqrt(len(gains)))


def _helps(
    after: NDArray[np.bool_],
    before: NDArray[np.bool_],
    surer: bool = False,
    most_chance: float = _CHANCE,
) -> bool:
    mended = int((after & ~before).sum())
    spoilt = int((before & ~after).sum())
    if len(after) < FEW_SCENES:
        return bool(after.all()) and mended > 1
    changed = mended + spoilt  # McNemar's exact test
    chance = sum(math.comb(changed, count) for count in range(spoilt + 1)) / 2**changed
    enough = min(_LEAST_MENDED * (~before).sum(), _LEAST_GAIN * len(after))
    is_no_chance = chance < most_chance or (surer and mended - spoilt >= _LEAST_IMAGES)
    return bool(is_no_chance and mended - spoilt >= enough)


def _taking_floats(graph: ModelProto) -> ModelProto:
    copy = ModelProto()
    copy.CopyFrom(graph)
    copy.graph.input[0].type.tensor_type.elem_type = TensorProto.FLOAT
    return copy
