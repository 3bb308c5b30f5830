"""Running labelled scenes through a session, as they are and corrupted, to score its answers."""

from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import replace
from functools import partial

import numpy as np

from ..bundle import Logits
from ..datasets import Scenes
from ..datasets.loading import raise_unreadable
from ..errors import ImageError
from ..imagery.corruptions.kinds import CORRUPTIONS
from ..imagery.corruptions.reading import corrupting_preprocessors
from ..imagery.preprocessor import Preprocessor
from ..progress import track
from ..tasks import TASKS
from .evaluation import Evaluation, ExitUse, Robustness, score
from .postprocess import Postprocessor
from .session import Session
from .streams.batched import BatchedStream
from .streams.feeds import Feed

# Scores the scenes as a preprocessor reads them, under a progress bar of that title.
Measure = Callable[[Preprocessor, str], Evaluation]


def evaluate_scenes(
    session: Session,
    preprocessor: Preprocessor,
    postprocessor: Postprocessor,
    scenes: Scenes,
    corruptions: bool = False,
) -> Evaluation:
    measure = partial(_measure, session, postprocessor, scenes)
    return evaluate_with(measure, preprocessor, scenes, corruptions)


def evaluate_with(
    measure: Measure, preprocessor: Preprocessor, scenes: Scenes, corruptions: bool
) -> Evaluation:
    """The clean scenes' figures, and with `corruptions` those under each one."""
    clean = measure(preprocessor, "Evaluating")
    if not corruptions:
        return clean
    # A crop may take away what one of several labels stood for.
    has_tags = TASKS[clean.task].no_labels is not None
    fair = [each for each in CORRUPTIONS.values() if not (each.crops and has_tags)]
    readers = corrupting_preprocessors(preprocessor, [scene.path for scene in scenes], fair)
    figures = {}
    for number, each in enumerate(fair, 1):
        result = measure(readers[each.name], f"Corruption {number} of {len(fair)}, {each.name}")
        figures[each.name] = Robustness.of(result, each.description)
    return replace(clean, corruptions=figures)


def _measure(
    session: Session,
    postprocessor: Postprocessor,
    scenes: Scenes,
    preprocessor: Preprocessor,
    title: str,
) -> Evaluation:
    """Unreadable images are an error: leaving them out would change the figure unnoticed."""
    task = postprocessor.task
    manifest = session.bundle.manifest
    truth = task.truth(scenes, manifest.classes)  # an unknown class is refused before the work
    session.prepare_stream()
    feed = Feed(iter([scene.path for scene in scenes]), preprocessor.snapshot)
    stream = BatchedStream(session, preprocessor.for_dataset(), feed, session.stream_batch_size)
    exits = Counter[int]()
    unknown = []
    kept = []

    def answers() -> Iterator[Logits]:
        failures = []
        with closing(stream.outcomes()) as outcomes:
            for outcome in track(outcomes, title, len(scenes)):
                if isinstance(outcome, ImageError):
                    failures.append(outcome)
                    continue
                answer = outcome[0]
                result = postprocessor.prediction(answer, None)
                exits[result.exit] += 1
                unknown.append(result.unknown)
                kept.append(bool(result.keep))
                yield postprocessor.logits(answer)
        raise_unreadable(failures)

    logits = np.stack(list(answers()))
    precision = session.graph.precision
    evaluation = score(task, logits, scenes, manifest.classes, session.backend.name, precision)
    macs = manifest.exit_macs
    if len(macs) > 1:
        leaving = [exits[number + 1] for number in range(len(macs))]
        evaluation = replace(evaluation, exits=ExitUse.of(leaving, macs))
    if None not in unknown:
        marked = np.array(unknown)
        wrong = (task.decide(logits) != truth).any(axis=1)
        unmarked = float((wrong & ~marked).mean())
        evaluation = replace(evaluation, unknown=float(marked.mean()), unmarked_errors=unmarked)
    if postprocessor.conformal:
        evaluation = replace(evaluation, keep=postprocessor.conformal.outcome(truth, kept))
    return evaluation
