"""The accuracy of a benchmark's row, with that row's own settings."""

import math
from collections.abc import Iterator

import numpy as np

from ..classifier import Classifier
from ..datasets import Scenes
from ..inference.early_exit import Answers
from ..inference.evaluation import ExitUse
from ..inference.evaluator import evaluate_scenes
from ..inference.postprocess import calibrated
from ..inference.session import Session
from ..parallel import batched
from ..progress import log
from .case import PREPARED_SCENES, Case, Score, filled_batch

_COMPARED_SCENES = 8
_ROUNDING = 1e-4  # of a logit


def score_files(classifier: Classifier, case: Case) -> Score:
    evaluation = evaluate_scenes(
        classifier.session, classifier.preprocessor, classifier.postprocessor, case.scenes
    )
    return Score(accuracy=evaluation.accuracy, exits=evaluation.exits)


def score_batches(session: Session, case: Case) -> Score:
    """That of the stream of files, unless this batch size gives other answers."""
    if case.stream_score is not None and _answers_as_a_stream_does(session, case):
        return case.stream_score
    log.debug("The answers may depend on the batch size, so all scenes are classified again.")
    answers = Answers.joined(list(_answers(session, case, case.scenes)))
    logits = calibrated(session.graph, answers.logits, answers.exits)
    task = session.bundle.task
    manifest = session.bundle.manifest
    macs = manifest.exit_macs
    leaving = [answers.exits.count(number + 1) for number in range(len(macs))]
    return Score(
        accuracy=task.accuracy(logits, task.truth(case.scenes, manifest.classes)),
        exits=ExitUse.of(leaving, macs) if len(macs) > 1 else None,
    )


def _answers_as_a_stream_does(session: Session, case: Case) -> bool:
    """A deadline counts for a whole batch, and a GPU has other kernels for each size.

    On a CPU the images of a batch don't meet, unless the graph mixes them, as dynamic quantisation
    does. That shows in the logits of any few.
    """
    if session.backend.on_gpu or case.running.deadline_ms is not None:
        return False
    scenes = case.scenes[: max(case.batch_size, _COMPARED_SCENES)]
    own = Answers.joined(list(_answers(session, case, scenes))).logits[:_COMPARED_SCENES]
    pixels = case.prepare(scenes[:_COMPARED_SCENES])
    size = session.stream_batch_size
    parts = [pixels[first : first + size] for first in range(0, len(pixels), size)]
    streamed = Answers.joined([session.run(part, concurrent=True) for part in parts]).logits
    alone = session.run(pixels[:1], concurrent=True).logits  # as a stream's last image is
    return bool(max(np.abs(own - streamed).max(), np.abs(own[0] - alone).max()) <= _ROUNDING)


def _answers(session: Session, case: Case, scenes: Scenes) -> Iterator[Answers]:
    size = case.batch_size
    # Nothing is decoded while the network runs, as nothing was while it was timed.
    for chunk in batched(scenes, size * math.ceil(PREPARED_SCENES / size)):
        pixels = case.prepare(chunk)
        for first in range(0, len(pixels), size):
            answers = session.run(filled_batch(pixels, first, size))
            real = len(pixels) - first  # the rest of the last batch only fills it
            yield Answers(logits=answers.logits[:real], exits=answers.exits[:real])
