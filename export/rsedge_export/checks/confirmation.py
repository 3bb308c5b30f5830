"""Testing a model's description on labelled scenes. A slip or an unconfirmed guess is an error."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from rsedge_export.checks.diagnosis import FEW_SCENES, MOST_SCENES, Candidate, Diagnosis, Mistake
from rsedge_export.checks.samples import Sample, Samples, load_sample
from rsedge_export.description.guesses import INSIST, Guess
from rsedge_export.description.reading import SceneReader
from rsedge_export.errors import ExportError
from rsedge_export.splits import at_most
from rsedge_runtime import Preprocessing, RsedgeError
from rsedge_runtime.bundle import Logits
from rsedge_runtime.datasets import Data
from rsedge_runtime.errors import join_names
from rsedge_runtime.imagery.preprocessing import Pixels
from rsedge_runtime.progress import log
from rsedge_runtime.tasks import Task

_ENOUGH_SCENES = 100
_LEAST_SCORE = 0.8
# In a wrong order, the classes that have moved get next to none of their scenes.
_LEAST_OVERLAP = 0.5
_LEAST_FOUND = 2


def labelled_sample(
    samples: Samples, reported: Logits, compute: Callable[[Pixels], Logits]
) -> tuple[Sample, Logits] | None:
    """With their last exit's logits. `reported` are those of `samples.for_report`."""
    chosen: list[tuple[Sample, Logits]] = []
    for sample in (samples.test, samples.held_out, samples.calibration):
        count = sum(len(each) for each, _ in chosen)
        if sample is not None and sample.truth is not None and count < _ENOUGH_SCENES:
            part = _first(sample, MOST_SCENES - count)
            logits = reported if sample is samples.for_report else compute(part.pixels)
            chosen.append((part, logits[-1, : len(part)]))
    if not chosen:
        return None
    parts = [each for each, _ in chosen]
    joined = replace(
        parts[0],
        pixels=np.concatenate([each.pixels for each in parts]),
        truth=np.concatenate([each.truth for each in parts if each.truth is not None]),
        scenes=tuple(scene for each in parts for scene in each.scenes),
    )
    return joined, np.concatenate([logits for _, logits in chosen])


def sample_of_folders(
    folders: Data,
    task: Task,
    classes: Sequence[str],
    preprocessing: Preprocessing,
    reader: SceneReader,
) -> Sample | None:
    """Of the class folders that name the classes. None if they are good for nothing else."""
    try:
        scenes = at_most(task.read(folders, classes).scenes, 2 * _ENOUGH_SCENES)
        return load_sample("classes", scenes, task, classes, preprocessing, reader)
    except RsedgeError as error:
        log.info("The scenes of `classes` can't test a guess. %s", error)
        return None


def refuse_mistakes(
    model: Candidate, sample: Sample, logits: Logits, reader: SceneReader, guesses: Sequence[Guess]
) -> None:
    if not (mistakes := Diagnosis(model, sample, logits, reader).mistakes()):
        return
    as_it_is = dict.fromkeys([*(guess.arguments for guess in guesses), INSIST])
    raise ExportError(
        f"The accuracy is {sample.accuracy(logits):.1%} on {len(sample)} images, most likely by a "
        f"slip, so no bundle was written. Export again with these arguments.\n{_steps(mistakes)}\n"
        f"To export it unchanged, add instead: {' '.join(as_it_is)}"
    )


def confirm_guesses(guesses: Sequence[Guess], labelled: tuple[Sample, Logits] | None) -> None:
    objections = [(guess, _objection(guess, labelled)) for guess in guesses]
    if reasons := dict.fromkeys(objection for _, objection in objections if objection):
        questions = "\n".join(str(guess) for guess, objection in objections if objection)
        raise ExportError(
            f"The model leaves something open, and {' and '.join(reasons)}. Add the arguments of "
            f"the line that applies, or give `test` {FEW_SCENES} or more labelled scenes that bear "
            f"out the first.\n{questions}"
        )
    for guess in guesses:
        log.info("The labelled scenes bear out %s.", guess.arguments)


def _objection(guess: Guess, labelled: tuple[Sample, Logits] | None) -> str | None:
    """Why the scenes don't bear it out."""
    if labelled is None:
        return "there are no labelled scenes to test a guess on"
    sample, logits = labelled
    assert sample.truth is not None
    truth = sample.truth
    decided = sample.task.decide(logits)
    if guess.classes:
        moved = np.isin(sample.classes, guess.classes)
        found = (truth & decided)[:, moved].sum()
        either = (truth | decided)[:, moved].sum()
        if found < max(_LEAST_FOUND, _LEAST_OVERLAP * either):
            return f"the labelled scenes don't confirm the places of {join_names(guess.classes)}"
        return None
    present = truth.any(axis=0)
    if len(sample) < FEW_SCENES:
        return f"{len(sample)} labelled scenes are too few to test a guess"
    if present.sum() < 2:
        return "scenes of one class can't test a guess"
    # Each class counts alike, or a network that names the commonest for all would pass.
    name = "mAP"
    score = sample.mean_average_precision(logits)
    if score is None:
        recalls = (truth & decided).sum(axis=0)[present] / truth.sum(axis=0)[present]
        name = "mean recall"
        score = float(recalls.mean())
    if score < _LEAST_SCORE:
        return f"a {name} of {score:.1%} on {len(sample)} scenes is too low to confirm a guess"
    return None


def _steps(mistakes: Sequence[Mistake]) -> str:
    lines: list[str] = []
    for mistake in mistakes:
        start = "And with" if lines else "With"
        lines.append(f"  {start} {mistake.cause} it is {mistake.accuracy:.1%}: {mistake.remedy}")
    return "\n".join(lines)


def _first(sample: Sample, count: int) -> Sample:
    assert sample.truth is not None
    return replace(
        sample,
        pixels=sample.pixels[:count],
        truth=sample.truth[:count],
        scenes=sample.scenes[:count],
    )
